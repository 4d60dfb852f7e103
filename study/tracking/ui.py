"""The MLflow UI, on loopback, opened on a study's errors, best first."""

import logging
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import entry_points

import psutil

from fbr_core.basics.errors import InputError, SolverError
from study.storage.store import Store
from study.tracking.local_store import mend_artifact_paths
from study.tracking.quiet import quieten
from study.tracking.secrets import cause, masked, scrubbed, without_login
from study.tracking.uri import DATABASES, VARIABLE, scheme, sqlite_file

log = logging.getLogger(__name__)

APP = "fbr-dgm"
HOST = "127.0.0.1"
USUAL_PORTS = range(5000, 5020)
START_SECONDS = 120


def _page(uri: str, store: Store | None) -> str:
    from mlflow import MlflowClient

    from study.tracking.experiment import VIEW, VIEW_TAG, store_view

    try:
        client = MlflowClient(uri)
        experiments = (
            [client.get_experiment_by_name(store.plan.name)]
            if store
            else client.search_experiments(order_by=["creation_time DESC"])
        )
        if database := sqlite_file(uri):
            mend_artifact_paths(database)
    except Exception as error:  # Each database driver has errors of its own.
        kind = InputError if isinstance(error, ImportError | ValueError) else SolverError
        raise kind(f"cannot read MLflow at {masked(uri)}: {cause(error, uri)}") from None
    for experiment in experiments:
        if experiment and experiment.lifecycle_stage == "active":
            page = f"/#/experiments/{experiment.experiment_id}/runs?workflowType=machine_learning"
            # An earlier release stored no view, and a server that is only read may refuse one.
            with suppress(Exception):
                if VIEW_TAG not in experiment.tags:
                    store_view(client, experiment.experiment_id, store)
                page += f"&viewStateShareKey={VIEW}"
            return page
    raise InputError(f"{masked(uri)} holds no runs of this study; repeat its `fbr search` command to send them")


def _answers(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def choose_port(asked: int | None) -> int:
    """The one asked for, or else the first free one from 5000, which macOS takes for AirPlay."""
    for port in [asked] if asked else [*USUAL_PORTS, 0]:
        with socket.socket() as probe, suppress(OSError):
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if not (port and _answers(port)):
                probe.bind((HOST, port))
                return probe.getsockname()[1]
    raise InputError(f"port {asked} is in use or not allowed; choose another, or leave out --port")


def serve(store: Store | None, uri: str, port: int | None, show: Callable[[str], None]) -> None:
    """Runs until interrupted. A remote tracking server has its own UI, so only its address is shown."""
    quieten(MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false")
    if scheme(uri) not in (*DATABASES, "http", "https"):
        raise InputError(f"the runs are at {masked(uri)}, which has pages of its own; look for the study's name there")
    if (database := sqlite_file(uri)) and not database.exists():
        advice = "repeat the study's `fbr search` command to fill one" if store else "run a study first"
        raise InputError(f"there is no MLflow store at {database}; {advice}, or give --tracking-uri")
    page = _page(uri, store)
    if uri.startswith("http"):
        show(without_login(uri) + page)
        return
    port = choose_port(port)
    # A checkout that is not installed gets the plain server.
    ours = ["--app-name", APP] if APP in entry_points(group="mlflow.app").names else []
    # Anyone can read a command line, so the URI travels in the environment.
    server = psutil.Popen(
        [sys.executable, "-m", "mlflow", "server", "--host", HOST, "--port", str(port), "--workers", "1", *ours],
        env=os.environ | {"MLFLOW_BACKEND_STORE_URI": uri, VARIABLE: uri},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
    )
    last_lines: deque[str] = deque(maxlen=5)
    reader = threading.Thread(target=last_lines.extend, args=(server.stdout,), daemon=True)
    reader.start()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        deadline = time.monotonic() + START_SECONDS
        while not _answers(port) and server.poll() is None and time.monotonic() < deadline:
            time.sleep(0.2)
        if _answers(port):
            show(f"http://{HOST}:{port}{page}")
            log.info("Ctrl-C stops the server.")
            server.wait()
        reader.join(1)
        raise SolverError(f"the MLflow server stopped: {scrubbed(''.join(last_lines.copy()), uri)[-500:]}")
    except KeyboardInterrupt:
        pass
    finally:
        with suppress(psutil.NoSuchProcess):
            for process in (*server.children(recursive=True), server):
                process.terminate()
        server.wait()
