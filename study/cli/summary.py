"""A study's findings in the terminal."""

from study.cli.terminal import print_paragraph, print_table
from study.report import tables, verdict
from study.report.comparison_tables import comparison_table
from study.report.findings import Findings
from study.report.gist import in_short

TERMINAL_ROWS = 20
_SHOWN = ("value_error", "slope_error", "curvature_error", "control_error", "holding_map_error", "regret")


def print_summary(findings: Findings, *links: str) -> None:
    """The verdict, the tables behind it, the links, and the verdict's gist again, which is what stays on screen."""
    for paragraph in verdict.paragraphs(findings):
        print_paragraph(paragraph)
    measures = [one for one in findings.measures if one in (*_SHOWN, findings.objective)]
    for table in (comparison_table(findings, measures), tables.ranking_table(findings, measures, TERMINAL_ROWS)):
        if (shown := table.for_reading()).rows:
            print()
            print_table(shown.header, shown.rows)
            print(table.note)
    for word, stopped in (("Pruned", False), ("Stopped early", True)):
        if numbers := {one.number for one in findings.store.configurations if one.pruned and one.stopped == stopped}:
            print(f"{word}, and not ranked: {len(numbers)}.")
    if lost := sum(result.lost for result in findings.store.results.values()):
        print(f"{lost} of {len(findings.store.results)} runs gave no model; results.csv says why.")
    print("", f"Report: {findings.store.folder / 'report.html'}", *links, sep="\n")
    if gist := in_short(findings):
        print_paragraph(gist)
