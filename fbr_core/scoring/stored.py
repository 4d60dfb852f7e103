"""A reference in a folder, named by the content that determines it. It is a cache, and can always be made again."""

import hashlib
import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import safetensors.numpy
from safetensors import SafetensorError

from fbr_core.basics.files import write_atomically
from fbr_core.scoring.interface import Reference
from fbr_core.settings import Settings

# Raise this when a solver's results or the fields of `Reference` change their meaning.
REFERENCE_FORMAT = 4
# Raise this when the paths that contestants share change, or what the tables say of them.
TABLES_FORMAT = 1
_DETERMINED_BY = ("problem.", "wealth", "reference.", "scoring.reference")


def reference_key(settings: Settings) -> str:
    content = {key: value for key, value in settings.flat().items() if key.startswith(_DETERMINED_BY)}
    return hashlib.sha256(json.dumps([REFERENCE_FORMAT, content], sort_keys=True).encode()).hexdigest()[:16]


def _tables_path(folder: Path, settings: Settings) -> Path:
    """The paths also depend on the order of the states and of the shocks, which the key does not."""
    order = hashlib.sha256(json.dumps(list(settings.flat())).encode()).hexdigest()[:4]
    return folder / f"{reference_key(settings)}-{order}.tables-{TABLES_FORMAT}.safetensors"


def read_reference(folder: Path, settings: Settings, with_tables: bool = False) -> Reference | None:
    """None if a file is missing or cut short."""
    with suppress(OSError, ValueError, TypeError, SafetensorError):
        reference = Reference(**json.loads((folder / f"{reference_key(settings)}.json").read_bytes()))
        if with_tables:
            return replace(reference, tables=safetensors.numpy.load(_tables_path(folder, settings).read_bytes()))
        return reference
    return None


def write_reference(folder: Path, settings: Settings, reference: Reference) -> None:
    summary = {name: one for name, one in vars(reference).items() if name != "tables"}
    write_atomically(folder / f"{reference_key(settings)}.json", json.dumps(summary))
    if reference.tables:
        write_atomically(_tables_path(folder, settings), safetensors.numpy.save(reference.tables))
