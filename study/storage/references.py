"""References for one problem, cached in the study's folder by the content that determines them."""

import hashlib
import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from fbr_core.api import judge_of
from fbr_core.basics.files import write_atomically
from fbr_core.scoring.interface import Reference
from fbr_core.settings import Settings

# Raise this when a solver's results or the layout below change.
REFERENCE_FORMAT = 4
_DETERMINED_BY = ("problem.", "wealth", "reference.", "scoring.reference")


def reference_key(settings: Settings) -> str:
    content = {key: value for key, value in settings.flat().items() if key.startswith(_DETERMINED_BY)}
    return hashlib.sha256(json.dumps([REFERENCE_FORMAT, content], sort_keys=True).encode()).hexdigest()[:16]


class ReferenceCache:
    """`compute` maps settings to references. A file that is missing or cut short is computed again.

    Settings for which `is_judged` is false have a reference with no judge.
    """

    def __init__(
        self,
        folder: Path,
        is_judged: Callable[[Settings], bool],
        compute: Callable[[list[Settings]], Iterable[Reference]] | None = None,
    ) -> None:
        self._is_judged = is_judged
        self._folder = folder / "references"
        self._compute = compute or (lambda wanted: map(judge_of, wanted))

    def _read(self, key: str) -> Reference | None:
        with suppress(FileNotFoundError, ValueError, TypeError):
            return Reference(**json.loads((self._folder / f"{key}.json").read_bytes()))
        return None

    def prepare(self, all_settings: Iterable[Settings]) -> None:
        distinct = {reference_key(settings): settings for settings in all_settings if self._is_judged(settings)}
        missing = {key: settings for key, settings in distinct.items() if self._read(key) is None}
        for key, reference in zip(missing, self._compute(list(missing.values())), strict=True):
            write_atomically(self._folder / f"{key}.json", json.dumps(asdict(reference)))

    def get(self, settings: Settings) -> Reference:
        if not self._is_judged(settings):
            return Reference()
        key = reference_key(settings)
        while (reference := self._read(key)) is None:
            self.prepare([settings])
        return reference
