"""References for a study's problems, cached in its folder."""

from collections.abc import Callable, Iterable
from pathlib import Path

from fbr_core.api import is_ready_to_score, judge_of, scoring_of
from fbr_core.scoring.interface import Reference
from fbr_core.scoring.stored import read_reference, reference_key, write_reference
from fbr_core.settings import Settings

# Settings, with their reference so far if there is one.
Wanted = tuple[Settings, Reference | None]


class ReferenceCache:
    """A file that is missing or cut short is made again. `compute` makes references that are ready to score with.

    Settings for which `is_judged` is false have a reference with no judge.
    """

    def __init__(
        self,
        folder: Path,
        is_judged: Callable[[Settings], bool],
        compute: Callable[[list[Wanted]], Iterable[tuple[Wanted, Reference]]] | None = None,
    ) -> None:
        self._is_judged = is_judged
        self._folder = folder / "references"
        self._compute = compute or (lambda wanted: ((one, judge_of(*one)) for one in wanted))

    def _ready(self, settings: Settings) -> Reference | None:
        reference = read_reference(self._folder, settings, scoring_of(settings.problem).has_tables(settings))
        return reference if reference and is_ready_to_score(settings, reference) else None

    def prepare(self, all_settings: Iterable[Settings]) -> None:
        distinct = {reference_key(settings): settings for settings in all_settings if self._is_judged(settings)}
        missing = [settings for settings in distinct.values() if self._ready(settings) is None]
        wanted = [(settings, read_reference(self._folder, settings)) for settings in missing]
        for (settings, _), reference in self._compute(wanted):
            write_reference(self._folder, settings, reference)

    def to_score_with(self, settings: Settings) -> Reference:
        if not self._is_judged(settings):
            return Reference()
        while (reference := self._ready(settings)) is None:
            self.prepare([settings])
        return reference

    def get(self, settings: Settings) -> Reference:
        """All that a report needs, which leaves out the tables."""
        if not self._is_judged(settings):
            return Reference()
        if (reference := read_reference(self._folder, settings)) is None:
            reference = judge_of(settings, ready_to_score=False)
            write_reference(self._folder, settings, reference)
        return reference
