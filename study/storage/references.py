"""References for one problem, cached in the study's folder by the content that determines them."""

import hashlib
import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from fbr_core.api import scoring_of
from fbr_core.basics.files import write_atomically
from fbr_core.scoring.interface import Reference
from fbr_core.settings import Settings

# Raise this when a solver's results or the layout below change.
REFERENCE_FORMAT = 3
_DETERMINED_BY = ("problem.", "wealth", "reference.", "scoring.reference")


def reference_key(settings: Settings) -> str:
    content = {key: value for key, value in settings.flat().items() if key.startswith(_DETERMINED_BY)}
    return hashlib.sha256(json.dumps([REFERENCE_FORMAT, content], sort_keys=True).encode()).hexdigest()[:16]


def compute_reference(settings: Settings) -> Reference:
    return scoring_of(settings.problem).reference(settings)


class ReferenceCache:
    """`compute` maps settings to references. A file that is missing or cut short is computed again."""

    def __init__(self, folder: Path, compute: Callable[[list[Settings]], Iterable[Reference]] | None = None) -> None:
        self._folder = folder / "references"
        self._compute = compute or (lambda wanted: map(compute_reference, wanted))

    def _read(self, key: str) -> Reference | None:
        with suppress(FileNotFoundError, ValueError, TypeError):
            return Reference(**json.loads((self._folder / f"{key}.json").read_bytes()))
        return None

    def prepare(self, all_settings: Iterable[Settings]) -> None:
        distinct = {reference_key(settings): settings for settings in all_settings}
        missing = {key: settings for key, settings in distinct.items() if self._read(key) is None}
        for key, reference in zip(missing, self._compute(list(missing.values())), strict=True):
            write_atomically(self._folder / f"{key}.json", json.dumps(asdict(reference)))

    def get(self, settings: Settings) -> Reference:
        key = reference_key(settings)
        while (reference := self._read(key)) is None:
            self.prepare([settings])
        return reference
