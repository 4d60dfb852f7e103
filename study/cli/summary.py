"""A study's findings in the terminal."""

from study.cli.terminal import print_paragraph, print_table
from study.report import verdict
from study.report.caveats import cautions
from study.report.findings import Findings
from study.report.formats import Table
from study.report.glossary import terms_in
from study.report.leaderboard import bounds_table, leaderboard_table

# A suite's leaderboard is printed so many problems at a time.
MOST_COLUMNS = 5


def _print(table: Table) -> None:
    shown = table.for_reading()
    if not shown.rows:
        return
    others = range(shown.keys, len(shown.header))
    width = MOST_COLUMNS if table.name == "leaderboard" else len(others)
    for first in range(0, len(others), width):
        columns = [*range(shown.keys), *others[first : first + width]]
        print()
        print_table([shown.header[i] for i in columns], [[row[i] for i in columns] for row in shown.rows])
    print_paragraph(shown.note)


def print_summary(findings: Findings, *links: str) -> None:
    """The answer, the leaderboard, what lies behind them, the links, and the answer again, which stays on screen."""
    answer, paragraphs = verdict.answer(findings), [*verdict.points(findings), *cautions(findings)]
    print_paragraph(answer)
    for table in (leaderboard_table(findings), bounds_table(findings)):
        _print(table)
    for paragraph in paragraphs:
        print_paragraph(paragraph)
    print()
    for word, stopped in (("Pruned", False), ("Stopped early", True)):
        if numbers := {one.number for one in findings.store.configurations if one.pruned and one.stopped == stopped}:
            print(f"{word}, and not ranked: {len(numbers)}.")
    if lost := sum(result.lost for result in findings.store.results.values()):
        print(f"{lost} of {len(findings.store.results)} runs gave no model; results.csv says why.")
    for term in terms_in([answer, *paragraphs]):
        print_paragraph(f"{term.name}: {term.meaning}", after_a_gap=False)
    print("", f"Report: {findings.store.folder / 'report.html'}", *links, sep="\n")
    print_paragraph(f"Verdict, in short: {answer}")
