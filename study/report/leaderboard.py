"""The leaderboard as tables: methods by problems, and each one's bounds on the value beside the published price."""

import math

from study.report.findings import Findings
from study.report.formats import Figures, Table, number, with_interval
from study.report.phrases import listed, seeds_in_words
from study.search.leaderboard import Bound, Entry
from study.search.records import BOUNDS, TIMES, in_words
from study.storage.rows import to_csv

_TIME_HEADINGS = ("Training s", "Import s", "Answers s")


def rows(findings: Findings) -> list[dict[str, object]]:
    """Those of leaderboard.csv. Errors are fractions, as in results.csv."""
    found: list[dict[str, object]] = []
    for problem, entries in findings.leaderboard.items():
        published = findings.plan.parts[problem].published
        for one in entries:
            ends = (max(one.mean - one.margin, 0), one.mean + one.margin) if one.mean and one.margin else (None, None)
            row: dict[str, object] = {"configuration": one.configuration.label, "problem": problem, "rank": one.rank}
            row |= {"objective": findings.objective, "mean": one.mean, "low": ends[0], "high": ends[1]}
            row |= {"judge_error": one.resolution or None, "seeds": len(one.results), "fresh": one.fresh}
            row |= {name: one.average(name) for name in BOUNDS}
            row |= {f"published_{end}": getattr(published, end, None) for end in ("low", "high")}
            row |= {name: one.average(name) for name in TIMES}
            found.append(row | {"flags": " ".join(flag.name for flag in one.flags)})
    return found


def _shown(findings: Findings, entries: list[Entry]) -> list[Entry]:
    """After a search, the fixed configurations and the winner."""
    return [one for one in entries if one.configuration.name or findings.is_winner(one.configuration)]


def _mean(entry: Entry) -> str:
    if entry.mean is None:
        return "-"
    if entry.is_below_the_judge:
        return Figures(f"≤ {number(100 * entry.resolution, 2)}", {"": 100 * entry.mean})
    return with_interval(entry.mean, entry.margin)


def _bound(bound: Bound | None) -> str:
    """To the second digit of its standard error."""
    if bound is None:
        return "-"
    noise = max(bound.standard_error, 1e-7 * abs(bound.value)) or 1.0
    places = max(1 - math.floor(math.log10(noise)), 0)
    parts = {"": bound.value, "se": bound.standard_error}
    return Figures(f"{bound.value:.{places}f} ± {bound.standard_error:.{places}f}", parts, digits=10)


def _times(entry: Entry) -> list[str]:
    averages = map(entry.average, TIMES)
    return ["-" if one is None else Figures(f"{one:.1f}" if one >= 1 else f"{one:.2f}", {"": one}) for one in averages]


def _flags(entry: Entry) -> str:
    return ", ".join(flag.name for flag in entry.flags)


def _seeds(findings: Findings, entry: Entry) -> str:
    return seeds_in_words(len(entry.results), entry.fresh, findings.plan.confirms)


def _note(findings: Findings, entries: list[Entry]) -> str:
    note = f"Mean {in_words(findings.objective)} in per cent"
    note += ", with its 95 % interval over seeds." if any(one.margin for one in entries) else "."
    if any(one.is_below_the_judge for one in entries):
        note += " ≤ marks one below the judge's own error, and those share a rank."
    if any(result.lost for one in entries for result in one.results):
        note += " A seed without a usable answer counts as 100 %."
    if not all(one.complete for one in entries):
        note += " One with no rank has not had all its seeds."
    return note


def _on_one_problem(findings: Findings, entries: list[Entry], as_csv: str) -> Table:
    header = ["Rank", "Configuration", f"{in_words(findings.objective).capitalize()} %", _TIME_HEADINGS[0], "Flags"]
    body = [
        [str(one.rank or "-"), findings.label(one.configuration), _mean(one), _times(one)[0], _flags(one)]
        for one in entries
    ]
    note, seeds = _note(findings, entries), [_seeds(findings, one) for one in entries]
    if len(set(seeds)) == 1:
        note += f" Each row is over {seeds[0]}."
    else:
        header, body = [*header, "Seeds"], [[*row, own] for row, own in zip(body, seeds, strict=True)]
    return Table("leaderboard", "Leaderboard", note, header, body, 2, as_csv)


def _cell(entry: Entry | None) -> str:
    if entry is None or entry.mean is None:
        return "-"
    place = f"({entry.rank}{'†' * bool(entry.flags)})" if entry.rank else "(†)" * bool(entry.flags)
    return Figures(f"{place} {_mean(entry)}".strip(), {}, strong=entry.rank == 1)


def leaderboard_table(findings: Findings) -> Table:
    boards = {problem: _shown(findings, entries) for problem, entries in findings.leaderboard.items()}
    every, records = [one for entries in boards.values() for one in entries], rows(findings)
    as_csv = to_csv(list(records[0]) if records else [], [list(row.values()) for row in records])
    if not findings.plan.is_suite:
        return _on_one_problem(findings, every, as_csv)
    by_label: dict[str, dict[str, Entry]] = {}
    for one in every:
        by_label.setdefault(findings.label(one.configuration), {})[one.configuration.problem] = one

    def mean_rank(label: str) -> float:
        return sum(one.rank or len(by_label) for one in by_label[label].values()) / len(by_label[label])

    body = [
        [label, *(_cell(by_label[label].get(name)) for name in boards)] for label in sorted(by_label, key=mean_rank)
    ]
    seeds = listed(list(dict.fromkeys(_seeds(findings, one) for one in every if one.rank)), "or")
    note = f"{_note(findings, every)} In front is the rank on that problem" + (f", on {seeds}." if seeds else ".")
    note += " † marks a flag, which the next table names." * any(one.flags for one in every)
    note += " A method that cannot take a problem has a dash." * any(
        one.left_out for one in findings.store.configurations
    )
    return Table("leaderboard", "Leaderboard", note, ["Configuration", *boards], body, 1, as_csv)


def bounds_table(findings: Findings) -> Table:
    """It is empty where it would add nothing to the leaderboard."""
    body, entries = [], []
    sources: dict[str, list[str]] = {}
    for problem, board in findings.leaderboard.items():
        for one in _shown(findings, board):
            bounds = [_bound(one.bound(side)) for side in ("lower", "upper")]
            body.append([problem, findings.label(one.configuration), *bounds, *_times(one), _flags(one)])
            entries.append(one)
        if published := findings.plan.parts[problem].published:
            ends = [Figures(f"{end:.10g}", {"": end}, digits=10) for end in (published.low, published.high)]
            body.append([problem, "published", *ends, "-", "-", "-", ""])
            sources.setdefault(published.source.rstrip("."), []).append(problem)
    has_bounds = any(one.bound("lower") or one.bound("upper") for one in entries)
    note = "Times are means over the seeds."
    if has_bounds:
        note = "Means over the seeds. Each bound on the value at the start has the standard error of its paths."
    if sources:
        note += (
            " Published values: " + "; ".join(f"{listed(names)}: {source}" for source, names in sources.items()) + "."
        )
    header = ["Problem", "Configuration", "Lower bound", "Upper bound", *_TIME_HEADINGS, "Flags"]
    wanted = has_bounds or sources or findings.plan.is_suite
    return Table("bounds", "Prices and times" if has_bounds else "Times", note, header, body if wanted else [], 2)
