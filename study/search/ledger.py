"""What the search needs of a study's record. `storage.Store` keeps one in a folder."""

from pathlib import Path
from typing import Protocol

from fbr_core.scoring.simulation import Checked
from study.search.plan import Plan
from study.search.records import Configuration, SeedResult


class Ledger(Protocol):
    plan: Plan
    configurations: list[Configuration]
    results: dict[tuple[int, int], SeedResult]
    live: dict[tuple[int, int], list[dict[str, float]]]
    optuna_path: Path

    def seed_results(self, trial: int, seeds: range) -> list[SeedResult]: ...

    def curves(self, trial: int, seed: int) -> list[dict[str, float]]: ...

    def checked(self, trial: int, seed: int) -> Checked: ...

    def save_configuration(self, configuration: Configuration) -> None: ...

    def save_result(self, result: SeedResult, detail: dict[str, object], model: bytes | None) -> None: ...
