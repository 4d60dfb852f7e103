"""What MLflow must find in the environment before it is imported."""

import os

QUIET_MLFLOW = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_LOGGING_LEVEL": "CRITICAL",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}


def quieten(**more: str) -> None:
    """Variables that the user has set stay as they are."""
    os.environ.update({**QUIET_MLFLOW, "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0", **more, **os.environ})
