"""A real Slurm of two nodes on this machine, and the shipped sbatch file on it. It runs inside private namespaces."""

import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil

from study.tracking.uri import sqlite_uri
from tests.study.harness import ROOT, SLOW, assert_whole, result_files, rows, wait_for, write_space

NODES = ("one", "two")
SEEDS = 6


def output(*words, **options):
    return subprocess.run(list(map(str, words)), capture_output=True, text=True, check=True, **options).stdout.strip()


def start_slurm(folder):
    # Slurm resolves no address at all until the namespace has one besides 127.0.0.1.
    output("ip", "address", "add", "10.99.0.1/32", "dev", "lo")
    (folder / "state").mkdir()
    lines = [
        "ClusterName=test",
        f"SlurmctldHost={os.uname().nodename.partition('.')[0]}(127.0.0.1)",
        "AuthType=auth/none",
        "CredType=cred/none",
        "SlurmUser=root",
        "ProctrackType=proctrack/linuxproc",
        "TaskPlugin=task/none",
        "MpiDefault=none",
        "SelectType=select/cons_tres",
        "SelectTypeParameters=CR_CPU_Memory",
        "SlurmdParameters=config_overrides",
        "CommunicationParameters=NoInAddrAny",
        "ReturnToService=2",
        f"StateSaveLocation={folder}/state",
        f"SlurmctldPidFile={folder}/control.pid",
        f"SlurmctldLogFile={folder}/control.log",
        f"SlurmdSpoolDir={folder}/spool-%n",
        f"SlurmdPidFile={folder}/%n.pid",
        f"SlurmdLogFile={folder}/%n.log",
        *(
            f"NodeName={name} NodeAddr=127.0.0.1 Port={17001 + i} CPUs=1 RealMemory=4000"
            for i, name in enumerate(NODES)
        ),
        "PartitionName=all Nodes=ALL Default=YES MaxTime=INFINITE State=UP",
    ]
    (folder / "slurm.conf").write_text("\n".join(lines) + "\n")
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
    for daemon in (["slurmctld", "-D"], *(["slurmd", "-D", "-N", name] for name in NODES)):
        subprocess.Popen(daemon, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    wait_for(lambda: output("sinfo", "--noheader", "--format=%D %t") == "2 idle", 60)


def left_behind():
    """The namespace holds nothing but this test, Slurm's daemons, and what the job started."""
    own, left = {1, os.getpid()}, []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            alive = process.status() != psutil.STATUS_ZOMBIE
            if alive and process.pid not in own and process.name() not in ("slurmctld", "slurmd", "slurmscriptd"):
                left.append(" ".join(process.cmdline())[:100])
    return left


def cancel_and_submit_again(folder):
    start_slurm(folder)
    space, study = write_space(folder / "s.yaml", SLOW, seeds=SEEDS, fixed={"only": {}}), folder / "runs/s"
    scratch = set(Path("/tmp").glob("fbr-job*"))

    def submit():
        small = ["--cpus-per-task=1", "--mem=3G"]
        return output("sbatch", "--parsable", *small, ROOT / "docs/examples/study.sbatch", space, cwd=folder)

    def end(job):
        wait_for(lambda: not output("squeue", "--noheader"))
        with suppress(AssertionError):
            wait_for(lambda: not left_behind(), 15)
        assert not left_behind(), left_behind()
        assert set(Path("/tmp").glob("fbr-job*")) <= scratch
        return (folder / f"slurm-{job}.out").read_text()

    first = submit()
    wait_for(lambda: len(result_files(study)) >= 2 or not output("squeue", "--noheader"))
    output("scancel", first)
    log, before = end(first), result_files(study)
    assert "Training 2 at a time" in log and 2 <= len(before) < SEEDS, log
    second = submit()
    log = end(second)
    assert f"{len(before)} of {SEEDS} runs are done" in log and "Report: " in log, log
    assert "JobState=COMPLETED" in output("scontrol", "show", "job", second)
    assert before.items() <= result_files(study).items()
    assert [row["status"] for row in rows(study)] == ["ok"] * SEEDS
    assert_whole(study, sqlite_uri(folder / "mlflow.db"), trials=1, seeds=SEEDS)
