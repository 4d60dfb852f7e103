"""Starting or joining Ray, and what a trial gets. Ray reads its environment on import, so it is imported late."""

import itertools
import logging
import os
import secrets
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import psutil
import yaml

from fbr_core.basics.cgroups import usable_cores
from fbr_core.basics.errors import InputError, SolverError
from fbr_core.basics.memory import usable_bytes
from study.execution.environment import ROOT, package_folders, set_defaults
from study.execution.janitor import tended_scratch

log = logging.getLogger(__name__)

# `ray up` leaves the cluster's resolved file here on the head.
BOOTSTRAP_FILE = Path("~/ray_bootstrap_config.yaml")
JOIN_SECONDS = 300
OBJECT_STORE_BYTES = 256 * 2**20

_ON_THE_HEAD = "A study must be started on a node, as in: ray exec ray_cluster.yaml 'fbr search NAME --address auto'"
_QUIET_RAY = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
    "RAY_AIR_NEW_OUTPUT": "0",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",
    # Tune's snapshots grow with the number of trials, and nothing is restored from them.
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000000",
}


@dataclass(frozen=True)
class Resources:
    """`gpus_per_trial` is for each trial that wants one. A trial that asks for `most_memory` can still be placed."""

    gpus_per_trial: float
    concurrency: int
    scratch: Path
    most_memory: float = 0.0


def _confine_to_loopback() -> None:
    # Without this, Ray finds the node's address through a public DNS server, and listens on every interface.
    os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
    # A token of its own keeps other users of this machine out, and leaves no file behind.
    set_defaults({"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)})
    from ray._private import ray_constants
    from ray._private.node import Node

    ray_constants.ENABLE_RAY_CLUSTER = False  # A program may have imported Ray already.
    # The dashboard process probes cloud metadata addresses even with include_dashboard=False.
    Node.start_api_server = lambda *_, **__: None  # type: ignore[method-assign]


def usable_gpus(wanted: bool) -> int:
    """This machine's GPUs, if torch can train on them. Ray also counts Apple's, and any with an old driver."""
    from ray._private.accelerators import get_accelerator_manager_for_resource

    manager: Any = get_accelerator_manager_for_resource("GPU")
    if not (wanted and manager.get_current_node_num_accelerators()):
        return 0
    from fbr_core.engine.devices import survey_cuda

    count, fault = survey_cuda()
    if fault:
        log.warning(f"this machine's GPU cannot be used: {fault}")
    return count


def _start_local(scratch: Path, wants_gpu: bool, workers: int | None = None) -> None:
    import ray

    # By default glibc hands a worker's large arrays back to the system, and faults them in again, at every step.
    set_defaults(dict.fromkeys(("MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_"), str(2**28)))
    earlier_path = os.environ.get("PYTHONPATH", "")
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), earlier_path]))
    try:
        ray.init(
            address="local",
            num_cpus=workers or min(usable_cores(), int(ray._private.utils.get_num_cpus())),
            num_gpus=usable_gpus(wants_gpu),
            include_dashboard=False,
            object_store_memory=OBJECT_STORE_BYTES,
            _memory=int(max(usable_bytes(), OBJECT_STORE_BYTES)),  # Ray itself would miss a nested control group.
            logging_level=logging.CRITICAL,
            log_to_driver=False,
            _temp_dir=str(scratch),
        )
    except Exception as error:  # Ray has no class of its own for this.
        if "timed out" not in str(error).lower():
            raise
        raise SolverError(
            "Ray did not start in time, perhaps because this machine is busy; the same command resumes the study"
        ) from None
    finally:
        os.environ["PYTHONPATH"] = earlier_path


def _on_a_node() -> bool:
    """Does a Ray node run on this machine? In a container that shares only its folder, the socket shows it."""
    socket_file = Path(os.environ.get("RAY_TMPDIR", "/tmp"), "ray/session_latest/sockets/raylet")
    with socket.socket(socket.AF_UNIX) as probe:
        if len(os.fsencode(socket_file)) < 100 and probe.connect_ex(str(socket_file)) == 0:
            return True
    return any(process.info["name"] == "raylet" for process in psutil.process_iter(["name"]))


def _join(address: str) -> None:
    """Workers get the driver's own copy of the packages, so all nodes run the same code."""
    if "://" in address or "@" in address:
        raise InputError(f"--address takes HOST:PORT or auto, and no URL, not Ray Client's either. {_ON_THE_HEAD}")
    if address != "auto":
        # Ray itself would try a dead address for a quarter of an hour.
        try:
            target = urlsplit(f"//{address}")
            socket.create_connection((target.hostname, target.port or 0), timeout=10).close()
        except (OSError, ValueError) as error:
            raise InputError(f"no Ray answers at {address!r} ({error}); give HOST:PORT, or auto on the head") from None
        if not _on_a_node():
            raise InputError(f"{address} answers, but this machine is not one of that cluster's nodes. {_ON_THE_HEAD}")
    import ray

    code = {"py_modules": [str(folder) for folder in package_folders()], "excludes": ["__pycache__"]}
    try:
        ray.init(address=address, runtime_env=code, logging_level=logging.CRITICAL, log_to_driver=False)
    except (ConnectionError, ValueError, RuntimeError, ray.exceptions.AuthenticationError) as error:
        raise InputError(f"cannot join Ray at {address!r}: {str(error).rstrip('.')}. {_ON_THE_HEAD}") from None


def possible_nodes(config: dict) -> list[dict[str, float]]:
    """The resources of every node that the autoscaler may start under a cluster file."""
    head, nodes = config.get("head_node_type"), []
    for name, kind in config.get("available_node_types", {}).items():
        nodes += [kind.get("resources", {})] * (kind.get("max_workers", config.get("max_workers", 0)) + (name == head))
    return nodes


def _live_nodes(config: dict) -> list[dict[str, float]]:
    """A cluster of one's own machines does not declare their resources, so they are given time to join."""
    import ray

    expected, deadline = 1 + len(config.get("provider", {}).get("worker_ips", [])), time.monotonic() + JOIN_SECONDS
    for attempt in itertools.count():
        live = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        if len(live) >= expected or time.monotonic() > deadline:
            break
        if not attempt:
            log.info(
                f"Waiting up to {JOIN_SECONDS // 60} min for the autoscaler: {len(live)} of {expected} machines are up."
            )
        time.sleep(1)
    return live


def _slots(nodes: list[dict[str, float]], gpus: float) -> int:
    """How many trials fit at once. A fraction of a GPU cannot span two devices."""

    def by_gpu(count: float) -> float:
        return count // gpus if gpus >= 1 else count * int(1 / gpus + 1e-9)

    return int(sum(min(node.get("CPU", 0), by_gpu(node.get("GPU", 0)) if gpus else 1e9) for node in nodes))


def allocate(live: list[dict[str, float]], possible: list[dict[str, float]], asked: float | None) -> tuple[float, int]:
    """GPUs for each trial and trials at once. By default a trial gets a GPU if the cluster has or can start one."""
    gpus = float(_slots([*live, *possible], 1) > 0) if asked is None else asked
    concurrency = max(_slots(live, gpus), _slots(possible, gpus))
    if not concurrency:
        raise InputError(
            f"each trial asks for 1 CPU and {gpus:g} GPU, and no node that this cluster has or can start offers that; "
            "lower --gpus-per-trial, or join a cluster with --address"
        )
    if not _slots(live, gpus):
        workers = "GPU workers" if gpus else "workers"
        log.info(f"Waiting for the autoscaler to start {workers}; `ray status` shows how it is going.")
    return gpus, concurrency


@contextmanager
def connect(
    address: str | None, gpus_per_trial: float | None, all_want_one: bool = True, workers: int | None = None
) -> Iterator[Resources]:
    """With `gpus_per_trial` None, a trial that wants a GPU gets one if there is one. `workers` limits those at once."""
    set_defaults(_QUIET_RAY)
    local = address in (None, "local")
    if local:
        _confine_to_loopback()
    import ray
    import ray.tune

    if ray.is_initialized():
        raise InputError("a study starts Ray itself, and this program has already done so; call ray.shutdown() first")
    with tended_scratch() as scratch:
        try:
            _start_local(scratch, gpus_per_trial != 0, workers) if local else _join(str(address))
            for name in ("ray", "ray.tune", "ray.train"):
                logging.getLogger(name).setLevel(logging.CRITICAL)
            bootstrap = BOOTSTRAP_FILE.expanduser()
            config = yaml.safe_load(bootstrap.read_text()) if not local and bootstrap.exists() else {}
            live, possible = _live_nodes(config), possible_nodes(config)
            gpus, concurrency = allocate(live, possible, gpus_per_trial)
            concurrency = concurrency if all_want_one else allocate(live, possible, 0)[1]
            fitting = [node.get("memory", 0.0) for node in (*live, *possible) if _slots([node], gpus)]
            yield Resources(gpus, min(concurrency, workers or concurrency), scratch / "tune", max(fitting))
        except (ray.exceptions.RayError, ray.tune.TuneError) as error:
            cause = str(error).strip().splitlines()[-1:]
            raise SolverError(f"Ray failed ({''.join(cause)[:300]}); the same command resumes the study") from None
        finally:
            ray.shutdown()
