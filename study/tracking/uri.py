"""Where a study's MLflow runs are."""

import os
from pathlib import Path
from urllib.parse import urlsplit

from sqlalchemy import URL, make_url

from fbr_core.errors import InputError
from study.storage.store import Store

_SCHEMES = ("sqlite", "http", "https", "postgresql", "mysql", "mssql", "databricks")


def sqlite_uri(path: Path) -> str:
    return URL.create("sqlite", database=str(path)).render_as_string()


def sqlite_file(uri: str) -> Path | None:
    return Path(make_url(uri).database or "") if uri.startswith("sqlite:") else None


def choose_tracking_uri(given: str | None) -> str:
    """The option, else MLFLOW_TRACKING_URI, else ./mlflow.db. A SQLite path is made absolute."""
    uri = given or os.environ.get("MLFLOW_TRACKING_URI") or "sqlite:///mlflow.db"
    scheme = uri.partition(":")[0].partition("+")[0]
    if scheme not in _SCHEMES or (scheme == "sqlite" and not uri.startswith("sqlite:///")) or uri == "sqlite:///":
        raise InputError(
            f"the tracking URI {without_password(uri)!r} should look like sqlite:///mlflow.db or http://host:5000"
        )
    database = sqlite_file(uri)
    return uri if database is None else sqlite_uri(database.resolve())


def without_password(uri: str) -> str:
    """The URI as it may be printed and stored."""
    password = urlsplit(uri).password
    return uri.replace(f":{password}@", "@", 1) if password else uri


def experiment_name(store: Store) -> str:
    return store.plan.name
