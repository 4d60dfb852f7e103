"""Comparisons of two configurations by paired seeds."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fbr_core.basics.arrays import Array
from search_spaces.space import MEASURES
from study.search.ledger import Ledger
from study.search.ranking import fixed_numbers, is_void, winner
from study.search.records import CLOCK, JUDGED, Configuration, SeedResult, resolution
from study.search.statistics import SMALLEST_ERROR, Ratio, pooled_ratios

# Two times differ if one is longer by more than this share, and by more than so many seconds.
LONGER, LEAST_SECONDS = 0.1, 0.05

# The results of the two sides on one problem, seed by seed.
Pairs = list[tuple[SeedResult, SeedResult]]


@dataclass(frozen=True)
class Comparison:
    """`ratios` has an entry for each measure that applies, and `late` the same for means over Adam's late steps.

    A comparison that pools a suite has `pairs` for each of its `problems`. Its `ratios` cover the luck of seeds alone,
    and `beyond` has the same with the choice of problems too.
    """

    subject: Configuration
    other: Configuration
    fresh: bool
    ratios: dict[str, Ratio]
    late: dict[str, Ratio]
    pairs: list[Pairs]
    beyond: dict[str, Ratio] = field(default_factory=dict)

    @property
    def problems(self) -> int:
        return len(self.pairs)

    @property
    def seeds(self) -> int:
        return max(ratio.seeds for ratio in self.ratios.values())

    def results(self, side: int) -> list[SeedResult]:
        """Of the subject, which is side 0, or of the other."""
        return [pair[side] for pairs in self.pairs for pair in pairs]

    @property
    def lost(self) -> tuple[int, int]:
        """The seeds without a model, on each side."""
        return sum(one.lost for one in self.results(0)), sum(one.lost for one in self.results(1))

    def is_below_the_judge(self, side: int, measure: str) -> bool:
        """Did any error of that side count as the judge's own? Then the ratio only bounds the true one."""
        errors = ((pair[side].counted(measure), _resolution(pairs, measure)) for pairs in self.pairs for pair in pairs)
        return any(error is not None and error < least for error, least in errors)

    @property
    def unequal_times(self) -> tuple[float, float] | None:
        """The mean seconds of training of each side, if they differ."""
        usable = [[one.train_seconds for one in self.results(side) if one.status == "ok"] for side in (0, 1)]
        if not all(usable):
            return None
        mine, theirs = (float(np.mean(times)) for times in usable)
        return (mine, theirs) if abs(mine - theirs) > max(LONGER * min(mine, theirs), LEAST_SECONDS) else None


def _resolution(pairs: Pairs, measure: str) -> float:
    return resolution((result for pair in pairs for result in pair), measure)


def _errors(pairs: Pairs, measure: str, late: bool) -> dict[int, tuple[float, float]]:
    """By seed. Where no model has this measure, two penalties say nothing of it."""
    counted = {a.seed: (a.counted(measure, late), b.counted(measure, late)) for a, b in pairs}
    least = _resolution(pairs, measure)
    known = {
        seed: (max(a, least), max(b, least)) for seed, (a, b) in counted.items() if a is not None and b is not None
    }
    exists = any(a.status == b.status == "ok" and a.seed in known for a, b in pairs)
    is_measured = any(getattr(result, measure) is not None for pair in pairs for result in pair)
    return known if is_measured and (exists or len(known) == len(counted)) else {}


def _too_close(pairs: Pairs, measure: str) -> bool:
    """Are both errors below the judge's own? Or do two regrets differ by no more than the noise of the paths?"""
    if measure not in JUDGED:
        return False
    first, second = np.mean(list(_errors(pairs, measure, False).values()), axis=0)
    if max(first, second) <= _resolution(pairs, measure) * (1 + 1e-9):
        return True
    # Every seed meets the same paths, so their noise does not average out.
    noise = np.hypot(*np.mean([[one.regret_standard_error or 0.0 for one in pair] for pair in pairs], axis=0))
    return measure == "regret" and abs(first - second) < 2 * noise


def _is_spoiled(by_problem: list[Pairs], mine: Array, theirs: Array) -> bool:
    """Do the means over seeds, by which they are ranked, say the opposite of the typical seed?"""
    if not any(result.lost for pairs in by_problem for pair in pairs for result in pair):
        return False
    typical = pooled_ratios(mine, theirs)[0].ratio
    of_means = pooled_ratios(mine.mean(axis=1, keepdims=True), theirs.mean(axis=1, keepdims=True))[0].ratio
    return (typical < 1) != (of_means < 1)


def ratios_in(by_problem: list[Pairs], measure: str, late: bool = False) -> list[Ratio]:
    """For these very problems, and for others like them. Empty if the measure does not apply."""
    errors = [_errors(pairs, measure, late) for pairs in by_problem]
    if not (seeds := [seed for seed in errors[0] if all(seed in one for one in errors)]):
        return []
    mine, theirs = np.moveaxis(np.array([[one[seed] for seed in seeds] for one in errors]), -1, 0)
    unresolved = all(_too_close(pairs, measure) for pairs in by_problem)
    spoiled = _is_spoiled(by_problem, mine, theirs)
    return [replace(one, unresolved=unresolved, spoiled=spoiled) for one in pooled_ratios(mine, theirs)]


def _ratios(by_problem: list[Pairs], late: bool) -> dict[str, list[Ratio]]:
    return {measure: found for measure in MEASURES if (found := ratios_in(by_problem, measure, late))}


def _is_a_crash(store: Ledger, result: SeedResult) -> bool:
    """Our own seed fails only if its machine does, which says nothing of the method. A user's may fail by itself."""
    return result.status == "failed" and not store.configurations[result.trial].users_method


def compare(store: Ledger, subjects: Sequence[int], others: Sequence[int], fresh: bool) -> Comparison | None:
    """Of two trials, or of two for each problem. A problem that one of them cannot take is passed over."""
    seeds = store.plan.fresh_seeds if fresh else store.plan.search_seeds
    both = zip(subjects, others, strict=True)
    shared = [trials for trials in both if not any(store.configurations[one].left_out for one in trials)]
    sides = [[store.seed_results(trial, seeds) for trial in trials] for trials in shared]
    everything = [results for side in sides for results in side]
    if not shared or any(len(results) < len(seeds) for results in everything):
        return None
    if any(is_void(store, result) for results in everything for result in results):
        return None
    pairs = [
        [pair for pair in zip(*side, strict=True) if not any(_is_a_crash(store, one) for one in pair)] for side in sides
    ]
    found, late = _ratios(pairs, False), _ratios(pairs, True) if any(a.late for a, _ in pairs[0]) else {}
    ratios, late_ratios = ({measure: both[0] for measure, both in one.items()} for one in (found, late))
    beyond = {measure: both[1] for measure, both in found.items() if len(shared) > 1}
    subject, other = (store.configurations[trial] for trial in shared[0])
    return Comparison(subject, other, fresh, ratios, late_ratios, pairs, beyond) if found else None


def _at_the_time(store: Ledger, result: SeedResult, measure: str, seconds: float) -> SeedResult | None:
    """The result with the error that it had by then, between the points of its curve. None if it had none yet."""
    if result.lost or result.train_seconds <= seconds:
        return result
    curve = store.curves(result.trial, result.seed)
    points = [(point[CLOCK], point[measure]) for point in curve if CLOCK in point and measure in point]
    if not points or points[0][0] > seconds:
        return None
    times, errors = np.array([*points, (result.train_seconds, getattr(result, measure))]).T
    error = float(np.exp(np.interp(seconds, times, np.log(np.maximum(errors, SMALLEST_ERROR)))))
    return replace(result, **{measure: error})  # type: ignore[arg-type]


def at_the_shorter_time(store: Ledger, comparison: Comparison, measure: str) -> Ratio | None:
    """With the slower of each pair of runs cut off when the quicker ended. None if it had no answer by then."""
    by_problem: list[Pairs] = []
    for pairs in comparison.pairs:
        by_problem.append([])
        for pair in pairs:
            seconds = min((one.train_seconds for one in pair if not one.lost), default=0.0)
            first, second = (_at_the_time(store, one, measure, seconds) for one in pair)
            if first is None or second is None:
                return None
            by_problem[-1].append((first, second))
    return next(iter(ratios_in(by_problem, measure)), None)


def comparisons(store: Ledger) -> list[Comparison]:
    """The winner against each fixed configuration, on fresh seeds only, then the pairs that the space names.

    In a suite, each is pooled first, and then given for each problem.
    """
    plan, best = store.plan, winner(store)
    fixed = fixed_numbers(store)
    fresh = plan.confirms and best is not None
    pairs = [(best.number, other) for other in fixed.values()] if best and fresh else []
    for name, number in fixed.items():
        if (against := plan.space.fixed[name].against) in fixed:
            pairs.append((number, fixed[against]))
    pooled = [compare(store, plan.trials_of(a), plan.trials_of(b), fresh) for a, b in pairs]
    found = [one for one in pooled if one and one.problems > 1]
    for place in range(len(plan.parts)):
        own = (compare(store, [plan.trials_of(a)[place]], [plan.trials_of(b)[place]], fresh) for a, b in pairs)
        found += filter(None, own)
    return found
