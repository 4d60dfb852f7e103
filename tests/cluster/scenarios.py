"""Scenarios that need root. test_namespaces.py runs each inside private network, mount and PID namespaces."""

import json
import os
import shlex
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import yaml

import fbr_core
from study.tracking.uri import sqlite_uri
from tests.cluster.slurm import cancel_and_submit_again
from tests.study.harness import (
    RANGE,
    ROOT,
    SLOW,
    TINY,
    assert_whole,
    result_files,
    rows,
    search,
    set_options,
    wait_for,
    write_space,
)
from tests.study.methods import THREE_FILES, write_files

HEAD, WORKER = "127.0.0.2", "127.0.0.3"
BIN = Path(sys.executable).parent


def shell(*words, **options):
    done = subprocess.run([str(word) for word in words], capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


class Machine:
    """An sshd with its own processes, host name, home and Ray folder. Killing it kills all that runs there."""

    def __init__(self, folder, name, address):
        home = folder / "home"
        options = {
            "ListenAddress": address,
            "HostKey": folder / "key",
            "AuthorizedKeysFile": folder / "key.pub",
            "StrictModes": "no",
            "UsePAM": "no",
            "PasswordAuthentication": "no",
            "PermitRootLogin": "yes",
            "PidFile": "none",
            "SetEnv": "RAY_TMPDIR=/run/node TMPDIR=/run/node AUTOSCALER_HEARTBEAT_TIMEOUT_S=20",
        }
        sshd = [shutil.which("sshd"), "-D", "-f", "/dev/null", *(f"-o{key}={value}" for key, value in options.items())]
        script = f"""
            hostname {name}
            mkdir -p {folder / name}
            mount --bind {folder / name} {home}
            mount -t tmpfs none /run
            mkdir /run/sshd /run/node
            sed '/^root:/s|.*|root:*:0:0::{home}:/bin/bash|' /etc/passwd > /run/passwd
            mount --bind /run/passwd /etc/passwd
            printf '%s\\n' 'export PATH={BIN}:$PATH' '. ~/.bashrc' > {home}/.bash_profile
            echo 'export PATH={BIN}:$PATH' > {home}/.bashrc
            {shlex.join(sshd)} & wait
        """
        namespaces = ["unshare", "--mount", "--uts", "--pid", "--fork", "--mount-proc", "--kill-child"]
        self._process = subprocess.Popen([*namespaces, "bash", "-ec", script])
        wait_for(lambda: socket.socket().connect_ex((address, 22)) == 0, 30)
        self._ssh = [
            "ssh",
            "-i",
            folder / "key",
            "-oStrictHostKeyChecking=no",
            "-oUserKnownHostsFile=/dev/null",
            f"root@{address}",
        ]

    def run(self, command):
        return shell(*self._ssh, command)

    def kill(self):
        self._process.kill()
        self._process.wait()


def cluster_file(folder):
    """The shipped file, filled in. No package index is reachable here, so the machines use this environment."""
    text = (ROOT / "ray_cluster_local.yaml").read_text()
    for name, value in {
        "HEAD_ADDRESS": HEAD,
        "WORKER_ADDRESS": WORKER,
        "USER": "root",
        "KEY_PATH": folder / "key",
    }.items():
        text = text.replace(f"FILL_IN_{name}", str(value))
    config = yaml.safe_load(text)
    config["setup_commands"] = ["test -f ~/fbr-dgm/constraints.txt && test ! -e ~/fbr-dgm/.venv"]
    config["head_start_ray_commands"][-1] += f" --node-ip-address={HEAD} --num-cpus=1 --object-store-memory=200000000"
    config["worker_start_ray_commands"][-1] += (
        f" --node-ip-address={WORKER} --num-cpus=1 --num-gpus=1 --object-store-memory=200000000"
    )
    config["worker_start_ray_commands"][-1] += (
        " --min-worker-port=21000 --max-worker-port=21999 --dashboard-agent-listen-port=0"
    )
    (folder / "cluster.yaml").write_text(yaml.safe_dump(config))
    return folder / "cluster.yaml"


def lose_a_node(folder):
    (folder / "home").mkdir()
    shell("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / "key")
    head, worker, config = Machine(folder, "head", HEAD), Machine(folder, "worker", WORKER), cluster_file(folder)
    os.environ |= {"HOME": str(folder), "RAY_TMPDIR": str(folder), "RAY_USAGE_STATS_ENABLED": "0"}
    shell(BIN / "ray", "up", "--yes", "--no-config-cache", config, cwd=ROOT)

    changes = SLOW | {"optimiser.steps": 3000, "checks.seeds": [60]}
    space = write_space(folder / "s.yaml", changes, seeds=2, fixed={"only": {}})
    command = f"cd ~ && FBR_CHECKPOINT_SECONDS=0.5 python fbr-dgm/study/run.py --search {space} --address auto"
    command += " --gpus-per-trial 1"
    study = subprocess.Popen([BIN / "ray", "exec", config, command], cwd=ROOT)
    wait_for(lambda: study.poll() is not None or head.run("ls ~/runs/s/trials/*/*.checkpoint 2>/dev/null || true"))
    assert study.poll() is None and worker.run("ls ~").split().count("runs") == 0
    worker.kill()
    worker = Machine(folder, "worker", WORKER)  # It reboots, and the autoscaler starts Ray on it again.
    assert study.wait(300) == 0

    # The worker never sees these files, whose text must travel with each run.
    write_files(folder / "head", THREE_FILES)
    assert "levels.py" in head.run("ls ~") and "levels.py" not in worker.run("ls ~")
    own = [word for name in ("put", "spread_trade") for word in ("--problem", f"fbr-dgm/docs/examples/{name}.yaml")]
    own += ["--method", "mine=mine.py", "--trials", "3", "--seeds", "1", *set_options(TINY)]
    suite = (
        f"cd ~ && python fbr-dgm/study/run.py --search fbr_weights --address auto --gpus-per-trial 1 {' '.join(own)}"
    )
    assert "Your method comes first on" in shell(
        BIN / "ray", "exec", config, f"{suite} --tracking-uri sqlite:///own.db", cwd=ROOT
    )

    shell(BIN / "ray", "rsync-down", config, "~/runs", f"{folder}/", cwd=ROOT)
    shell(BIN / "ray", "rsync-down", config, "~/mlflow.db", f"{folder}/", cwd=ROOT)
    shell(BIN / "ray", "down", "--yes", config, cwd=ROOT)
    assert [(row["status"], row["node"]) for row in rows(folder / "runs/fbr_weights")] == [("ok", "worker")] * 6
    results = rows(folder / "runs/s")
    assert [(row["status"], row["node"], row["gpus"]) for row in results] == [("ok", "worker", "0")] * 2, results
    assert int(results[0]["attempts"]) > 1 and int(results[0]["resumed_from_step"]) > 0
    unbroken = fbr_core.train(recipe="quick", settings=TINY | changes)
    assert fbr_core.load(folder / "runs/s/models/trial-0000-seed-0.safetensors").parameters.equal(unbroken.parameters)
    assert_whole(folder / "runs/s", sqlite_uri(folder / "mlflow.db"), trials=1, seeds=2)


def fill_the_disk(folder):
    disk, space = folder / "disk", write_space(folder / "s.yaml", trials=12, parameters=RANGE)
    disk.mkdir()
    shell("mount", "-t", "tmpfs", "-o", "size=400k", "none", disk)
    full = search(space, "--output", disk / "s", cwd=folder).finish(1)
    assert "space" in full.err.splitlines()[-1] and "Traceback" not in full.err, full.err
    finished = result_files(disk / "s")
    assert 0 < len(finished) < 12 and all(json.loads(content)["result"] for content in finished.values())
    shell("mount", "-o", "remount,size=50m", disk)
    search(space, "--output", disk / "s", cwd=folder).finish()
    assert finished.items() <= result_files(disk / "s").items()
    assert_whole(disk / "s", sqlite_uri(folder / "mlflow.db"), trials=12, seeds=1)


if __name__ == "__main__":
    assert os.getppid() == 1, "run this through test_namespaces.py: `ray stop` ends every Ray process that it can see"
    scenarios = {one.__name__: one for one in (lose_a_node, fill_the_disk, cancel_and_submit_again)}
    scenarios[sys.argv[1]](Path(sys.argv[2]))
    print("scenario passed")
