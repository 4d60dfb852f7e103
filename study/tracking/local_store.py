"""MLflow's SQLite store as a file: making it safely, finding it after a move, and mending the paths in it."""

import re
import sqlite3
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

from study.storage.store import Store


def artifact_folder(database: Path, study_id: str) -> Path:
    return database.parent / "mlruns" / study_id


def create(database: Path, migrate: Callable[[Path], object]) -> None:
    """Build the store under another name first: a migration that is killed half way leaves it unusable."""
    if database.exists():
        return
    draft = database.with_name(f"{database.name}.draft")
    for leftover in database.parent.glob(f"{draft.name}*"):
        leftover.unlink()
    migrate(draft)
    draft.rename(database)


def _holds(database: Path, store: Store) -> bool:
    with suppress(sqlite3.Error), closing(sqlite3.connect(f"{database.as_uri()}?mode=ro", uri=True)) as connection:
        query = "SELECT 1 FROM tags WHERE key = 'fbr.study' AND value = ? LIMIT 1"
        return bool(connection.execute(query, [store.id]).fetchall())
    return False


def find_moved(database: Path, store: Store) -> Path:
    """The store that holds this study: where it was, or at a tail of that path under a folder around the study."""
    tails = [Path(*database.parts[i:]) for i in range(len(database.parts) - 1, 0, -1)]
    folders = [store.folder.resolve(), *store.folder.resolve().parents, Path.cwd()]
    candidates = [database.absolute(), *(folder / tail for folder in folders for tail in tails)]
    return next((one for one in candidates if _holds(one, store)), database)


def mend_artifact_paths(database: Path) -> None:
    """MLflow keeps absolute paths, and has no call to change them. Only folders that a study chose are touched."""
    with closing(sqlite3.connect(database, timeout=20)) as connection, connection:
        for number, old in connection.execute("SELECT experiment_id, artifact_location FROM experiments").fetchall():
            if not (match := re.fullmatch(r"file://.*/mlruns/([0-9a-f]{32})", old or "")):
                continue
            folder = artifact_folder(database, match[1])
            if folder.as_uri() != old and (folder.exists() or not Path(url2pathname(urlsplit(old).path)).exists()):
                for table, column in (("experiments", "artifact_location"), ("runs", "artifact_uri")):
                    change = f"UPDATE {table} SET {column} = replace({column}, ?, ?) WHERE experiment_id = ?"
                    connection.execute(change, [old, folder.as_uri(), number])
