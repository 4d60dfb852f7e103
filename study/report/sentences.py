"""One comparison in sentences: who is better, by how much, how sure that is, in what time, and with which flags."""

import numpy as np

from fbr_core.api import scoring_of
from study.report.findings import Findings
from study.report.phrases import factor, flagged, interval, listed, rounded, seeds_in_words, tests_fbr, weights_of
from study.search.comparisons import Comparison, at_the_shorter_time, ratios_in
from study.search.flags import flags_of
from study.search.records import in_words
from study.search.statistics import Ratio

# A pooled ratio rests on one problem if it changes by more than this factor without it.
RESTS = 2.0
_OTHER_MEASURES = ("regret", "value_error", "slope_error", "curvature_error", "control_error")
_RELATIONS = {"better": "is better than", "worse": "is worse than"}


def is_clear(ratio: Ratio) -> bool:
    return ratio.verdict in _RELATIONS


def _why_unclear(ratio: Ratio) -> str:
    if ratio.unresolved:
        return "the judge cannot tell them apart"
    return "failed seeds turn that round on average" if ratio.spoiled else "that could be seed noise"


class Sentences:
    """`names` are those of the two sides. FBR is named by its weights."""

    def __init__(self, findings: Findings, comparison: Comparison) -> None:
        self._findings = findings
        self._one = comparison
        has_objective = findings.objective in comparison.ratios
        self.measure = findings.objective if has_objective else next(iter(comparison.ratios))
        self.ratio = comparison.ratios[self.measure]
        self.names = findings.label(comparison.subject), findings.label(comparison.other)

    @property
    def seeds(self) -> str:
        return seeds_in_words(self.ratio.seeds, self._one.fresh, self._findings.plan.confirms)

    def _where(self) -> str:
        one, settings = self._one, self._one.subject.settings
        if one.problems > 1:
            return f" over {one.problems} problems"
        if one.subject.problem or len(self._findings.markets) < 2:
            return one.subject.on_problem
        return f" on {scoring_of(settings.problem).phrase(settings)}"

    def _size(self) -> str:
        """An error that counts as the judge's own leaves only a bound on the ratio."""
        mine, theirs = (self._one.is_below_the_judge(side, self.measure) for side in (0, 1))
        bound = "" if mine == theirs else "at most " if mine else "at least "
        sure = f"95 % interval {interval(self.ratio)}, on {self.seeds}"
        if self.ratio.seeds < 2:
            sure = "on one seed, which cannot tell a difference from luck"
        return f"{bound}{factor(self.ratio.ratio)} times the {in_words(self.measure)} ({sure})"

    def _time(self) -> str:
        if not (times := self._one.unequal_times):
            return ""
        mine, theirs = times
        if min(times) > max(times) / 2:
            share = f"{rounded(100 * abs(mine / theirs - 1))} % {'more' if mine > theirs else 'less'} time"
        else:
            share = f"{'more' if mine > theirs else 'less'} time"
        return f", and it took {share} ({rounded(mine, 3)} s against {rounded(theirs, 3)} s)"

    def _by_problem(self) -> dict[str, Ratio]:
        configurations = self._findings.store.configurations
        return {
            configurations[pairs[0][0].trial].problem: ratios[0]
            for pairs in self._one.pairs
            if (ratios := ratios_in([pairs], self.measure))
        }

    def _rests_on(self) -> str:
        """The problem whose ratio lies furthest out, if the verdict would be another without it."""
        own = self._by_problem()
        if self._one.problems < 2 or len(own) < self._one.problems or not is_clear(self.ratio):
            return ""
        leanings = [np.log(one.ratio) * np.sign(np.log(self.ratio.ratio)) for one in own.values()]
        place = int(np.argmax(leanings))
        rest, *_ = ratios_in([pairs for i, pairs in enumerate(self._one.pairs) if i != place], self.measure)
        if rest.verdict == self.ratio.verdict and abs(np.log(rest.ratio / self.ratio.ratio)) < np.log(RESTS):
            return ""
        return f"; that rests on {list(own)[place]}, without which the ratio is {factor(rest.ratio)} ({interval(rest)})"

    def flags(self) -> str:
        budget = self._findings.plan.space.seconds
        found = [(name, flags_of(self._one.results(side), budget)) for side, name in enumerate(self.names)]
        said = [flagged(name, flags) for name, flags in found if flags]
        return f"; but {', and '.join(said)}" if said else ""

    def main(self, in_full: bool = True) -> str:
        """One sentence, with no full stop."""
        subject, other = self.names
        if tests_fbr(self._one):
            subject, other = f"FBR with {weights_of(self._one.subject, in_full)}", "plain DGM"
        relation = _RELATIONS.get(self.ratio.verdict, "is not clearly better or worse than")
        unclear = "" if is_clear(self.ratio) or self.ratio.seeds < 2 else f", but {_why_unclear(self.ratio)}"
        said = f"{subject} {relation} {other}{self._where()}: it has {self._size()}{unclear}"
        return said + self._time() + self._rests_on() + self.flags()

    def _at_equal_times(self) -> list[str]:
        if not (times := self._one.unequal_times):
            return []
        ratio = at_the_shorter_time(self._findings.store, self._one, self.measure)
        if ratio is None:
            slower = self.names[times[0] < times[1]]
            return [f"They cannot be compared at the shorter time, since {slower} had logged no answer by then."]
        sure = f" ({interval(ratio)})" * (ratio.seeds > 1) + ("" if is_clear(ratio) else f", and {_why_unclear(ratio)}")
        return [f"At the shorter time, the ratio is {factor(ratio.ratio)}{sure}."]

    def _in_other_measures(self, ratios: dict[str, Ratio], opening: str) -> list[str]:
        parts = []
        for verdict in _RELATIONS:
            found = [
                f"{in_words(name)} ({factor(one.ratio)})" for name, one in ratios.items() if one.verdict == verdict
            ]
            parts += [f"{verdict} in {listed(found)}"] if found else []
        if ties := [in_words(name) for name, one in ratios.items() if not is_clear(one)]:
            parts.append(f"not clearly different in {listed(ties, 'or')}")
        return [f"{opening} {', and '.join(parts)}."] if parts else []

    def _across_problems(self) -> list[str]:
        if self._one.problems < 2:
            return []
        own = self._by_problem()
        names = {verdict: [name for name, one in own.items() if one.verdict == verdict] for verdict in _RELATIONS}
        clear = ", and ".join(f"{verdict} on {listed(found)}" for verdict, found in names.items() if found)
        return [
            f"One problem at a time, it is {clear or 'not clearly different on any'}.",
            f"For other problems like these, the interval is {interval(self._one.beyond[self.measure])}.",
        ]

    def in_full(self) -> str:
        one = self._one
        said = [f"{self.main()}.", *self._at_equal_times()]
        if self.ratio.seeds > 1:
            others = {name: one.ratios[name] for name in _OTHER_MEASURES if name in one.ratios.keys() - {self.measure}}
            shown = (name for name in (self.measure, *others) if name in one.late)
            changed = {name: one.late[name] for name in shown if one.late[name].verdict != one.ratios[name].verdict}
            said += self._in_other_measures(others, "It is")
            said += self._in_other_measures(changed, "Averaged near the end of training, which is steadier, it is")
            said += self._across_problems()
        return " ".join(said)
