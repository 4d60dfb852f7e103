"""Flags on a method that did not keep to the rules of a fair comparison. They catch mistakes, not fraud."""

from collections.abc import Sequence
from typing import NamedTuple

from fbr_core.basics.words import so_many
from study.search.records import SeedResult

# A method is flagged if its time is off by this share of the budget. With no budget, that is of its own training.
LEEWAY = 0.25
LEAST_SECONDS = 1.0


class Flag(NamedTuple):
    """`reason` goes on from "it"."""

    name: str
    reason: str


def _on_time(results: Sequence[SeedResult], budget: float | None) -> list[Flag]:
    flags, times = [], [result.train_seconds for result in results if result.status == "ok"]
    longest = max(times, default=0.0)
    if budget and longest > (1 + LEEWAY) * budget:
        flags.append(Flag("overran", f"trained for up to {longest:.3g} s of its {budget:g} s"))
    extra = max((result.seconds_off_the_clock or 0.0 for result in results), default=0.0)
    if extra > (LEEWAY * budget if budget else max(LEEWAY * longest, LEAST_SECONDS)):
        flags.append(Flag("late_work", f"spent up to {extra:.3g} s more outside train, on its import or its answers"))
    if budget and times and longest < (1 - LEEWAY) * budget:
        flags.append(Flag("unused_budget", f"trained for only {longest:.2f} s of its {budget:g} s"))
    return flags


def flags_of(results: Sequence[SeedResult], budget: float | None) -> list[Flag]:
    """Of the runs of one configuration."""
    flags = _on_time(results, budget)
    if any(result.changed_answers for result in results):
        flags.append(Flag("changed_answers", "changed its answers while it was being asked"))
    if any(result.used_the_solver for result in results):
        flags.append(Flag("used_the_solver", "called our own solver"))
    if lost := sum(result.lost for result in results):
        counts = "which counts" if lost == 1 else "each of which counts"
        runs = so_many(len(results), "run")
        flags.append(Flag("failed_seeds", f"gave no usable answer in {lost} of {runs}, {counts} as an error of 100 %"))
    return flags


def flag_names(results: Sequence[SeedResult], budget: float | None) -> str:
    return " ".join(flag.name for flag in flags_of(results, budget))
