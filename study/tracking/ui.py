"""The MLflow UI, on loopback, opened on a study's runs in the model-training view."""

import logging
import signal
import socket
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil

from fbr_core.errors import InputError, SolverError
from study.storage.store import Store
from study.tracking.quiet import quieten
from study.tracking.uri import choose_tracking_uri, experiment_name, sqlite_file, without_password

log = logging.getLogger(__name__)

HOST = "127.0.0.1"
START_SECONDS = 120


def _page(uri: str, store: Store | None) -> str:
    from mlflow import MlflowClient
    from mlflow.exceptions import MlflowException

    try:
        experiments = MlflowClient(uri).search_experiments(order_by=["creation_time DESC"])
    except MlflowException as error:
        raise SolverError(f"cannot read MLflow at {without_password(uri)}: {error.message[:200]}") from None
    for experiment in experiments:
        if store is None or experiment.name == experiment_name(store):
            return f"/#/experiments/{experiment.experiment_id}/runs?workflowType=machine_learning"
    raise InputError(
        f"{without_password(uri)} holds no runs of this study; repeat its `fbr search` command to send them"
    )


def _answers(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def serve(folder: Path | None, tracking_uri: str | None, port: int, show: Callable[[str], None]) -> None:
    """Runs until interrupted. A remote tracking server has its own UI, so only its address is shown."""
    quieten(MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false")
    store = Store(folder) if folder else None
    uri = choose_tracking_uri(tracking_uri or (store.tracking_uri if store else None))
    if (database := sqlite_file(uri)) and not database.exists():
        raise InputError(f"there is no MLflow store at {database}; run a study first, or give --tracking-uri")
    page = _page(uri, store)
    if uri.startswith("http"):
        show(without_password(uri).rstrip("/") + page)
        return
    if _answers(port):
        raise InputError(f"port {port} is in use; choose another with --port")
    command = [
        "-m",
        "mlflow",
        "server",
        "--backend-store-uri",
        uri,
        "--host",
        HOST,
        "--port",
        str(port),
        "--workers",
        "1",
    ]
    with tempfile.TemporaryFile("w+") as output:
        server = psutil.Popen([sys.executable, *command], stdout=output, stderr=output)
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            deadline = time.monotonic() + START_SECONDS
            while not _answers(port) and server.poll() is None and time.monotonic() < deadline:
                time.sleep(0.2)
            if _answers(port):
                show(f"http://{HOST}:{port}{page}")
                log.info("Ctrl-C stops the server.")
                server.wait()
            output.seek(0)
            raise SolverError(f"the MLflow server stopped: {output.read()[-500:]}")
        except KeyboardInterrupt:
            pass
        finally:
            with suppress(psutil.NoSuchProcess):
                for process in (*server.children(recursive=True), server):
                    process.terminate()
            server.wait()
