"""Telling one state of the code from another."""

import hashlib
from collections.abc import Iterable
from pathlib import Path


def source_digest(folders: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for path in (path for folder in folders for path in sorted(folder.rglob("*.py"))):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:8]
