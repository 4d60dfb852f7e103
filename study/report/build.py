"""Writing a study's results, tables, figures and page."""

import base64
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jinja2

from fbr_core.api import scoring_of
from fbr_core.basics.drawing import Picture, render
from fbr_core.basics.files import write_atomically
from study.report import tables, verdict
from study.report.comparison_tables import check_comparison_table, comparison_table, late_table, overview_table
from study.report.convergence import convergence_pictures, rate_table
from study.report.findings import Findings
from study.report.formats import Table, to_latex
from study.report.model_figures import model_pictures
from study.report.search_figures import search_pictures, verdict_pictures
from study.report.time_figures import time_pictures
from study.storage.store import Store
from study.storage.upgrade import add_missing_measures


class _Files:
    """Writes tables and figures, and removes those of an earlier report that no longer apply."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._written: set[Path] = set()

    def _write(self, name: str, content: bytes | str) -> None:
        write_atomically(self._folder / name, content)
        self._written.add(self._folder / name)

    def tables(self, *candidates: Table) -> list[Table]:
        filled = [table for table in candidates if table.rows]
        for table in filled:
            self._write(f"tables/{table.name}.csv", table.as_csv())
            self._write(f"tables/{table.name}.tex", to_latex(table.for_reading()))
        return [table.for_reading() for table in filled]

    def pictures(self, pictures: Iterable[Picture]) -> list[dict[str, str]]:
        shown = []
        for picture in pictures:
            self._write(f"figures/{picture.name}.pdf", render(picture.figure, "pdf"))
            picture.figure.set_layout_engine("none")  # The first rendering has laid it out.
            png = base64.b64encode(render(picture.figure, "png")).decode()
            shown.append({"title": picture.title, "note": picture.note, "png": png})
        return shown

    def remove_outdated(self) -> None:
        for pattern in ("tables/comparisons.*", "tables/unranked.*", "tables/ranking.*", "figures/comparisons.pdf"):
            for path in set(self._folder.glob(pattern)) - self._written:
                path.unlink()


def _spelled(changes: dict[str, Any]) -> str:
    """A long list is only counted; settings.yaml has it."""

    def spell(value: Any) -> str:
        if not isinstance(value, list | tuple):
            return str(value)
        return f"{len(value)} values" if len(value) > 6 else ", ".join(map(str, value)) or "none"

    return "; ".join(f"{key} = {spell(value)}" for key, value in changes.items())


def write_report(store: Store) -> Findings:
    add_missing_measures(store)
    findings, plan, files = Findings(store), store.plan, _Files(store.folder)
    write_atomically(store.folder / "results.csv", tables.results_csv(findings, plan.search_seeds))
    if plan.confirms:
        write_atomically(store.folder / "confirmation.csv", tables.results_csv(findings, plan.fresh_seeds))
    paper_tables = (
        overview_table(findings),
        tables.value_table(findings),
        *(tables.check_table(findings, *one) for one in (("wealth", 2), ("control", 3))),
    )
    published = scoring_of(plan.base.problem).published(plan.base)
    sections = {
        "Verdict": (
            files.tables(comparison_table(findings, findings.measures), check_comparison_table(findings)),
            files.pictures([*verdict_pictures(findings), *time_pictures(findings)]),
        ),
        "Configurations": (
            files.tables(
                tables.ranking_table(findings, findings.measures), tables.unranked_table(findings), late_table(findings)
            ),
            [],
        ),
        "Beside the paper" if published else "The models": (
            files.tables(*paper_tables),
            files.pictures(model_pictures(findings)),
        ),
        "Convergence": (files.tables(rate_table(findings)), files.pictures(convergence_pictures(findings))),
        "The search": ([], files.pictures(search_pictures(findings))),
    }
    files.remove_outdated()
    templates = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)
    page = templates.get_template("report.html.jinja").render(
        plan=plan,
        changes={one.recipe: _spelled(plan.space.changes(one.recipe) | plan.overrides) for one in store.configurations},
        headlines=verdict.paragraphs(findings),
        sections=sections,
        published=published,
        lost=[result for result in store.results.values() if result.lost][:50],
        configurations=store.configurations,
        versions=sorted({result.code_version for result in store.results.values()} - {""}),
    )
    write_atomically(store.folder / "report.html", page)
    return findings
