"""A study's findings in the terminal."""

from study.cli.terminal import print_table
from study.report import tables, verdict
from study.report.findings import Findings

TERMINAL_ROWS = 20


def print_summary(findings: Findings) -> None:
    ranking = tables.ranking_table(findings, TERMINAL_ROWS)
    print()
    print_table(ranking.header, ranking.rows)
    print(ranking.note)
    if pruned := sum(one.pruned for one in findings.store.configurations):
        print(f"Pruned, and not ranked: {pruned}.")
    if lost := sum(result.status != "ok" for result in findings.store.results.values()):
        print(f"{lost} of {len(findings.store.results)} runs gave no model; results.csv says why.")
    for lines in (verdict.sentences(findings), verdict.headlines(findings)):
        print("".join(f"\n{line}" for line in lines))
