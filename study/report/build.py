"""Writing a study's results, tables, figures and page."""

import base64
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import jinja2

from fbr_core.api import scoring_of
from fbr_core.basics.drawing import Picture, render
from fbr_core.basics.files import write_atomically
from study.report import tables, verdict
from study.report.caveats import cautions
from study.report.comparison_tables import check_comparison_table, comparison_table, late_table, overview_table
from study.report.convergence import convergence_pictures, rate_table
from study.report.findings import Findings
from study.report.formats import Figures, Table
from study.report.glossary import terms_in
from study.report.latex import to_latex
from study.report.leaderboard import bounds_table, leaderboard_table
from study.report.model_figures import model_pictures
from study.report.search_figures import search_pictures, verdict_pictures
from study.report.time_figures import time_pictures
from study.storage.rows import results_csv
from study.storage.store import Store
from study.storage.upgrade import add_missing_measures

MOST_LOST_RUNS = 50
_MEDIA = {".csv": "text/csv", ".tex": "application/x-tex", ".pdf": "application/pdf", ".png": "image/png"}
_KINDS = {".csv": "CSV", ".tex": "LaTeX", ".pdf": "PDF"}


class Download(NamedTuple):
    """A file within the page, so that any copy of the page has it. `path` is where it lies in the study's folder.

    A table also has its `text`, for a viewer that forbids downloads, as MLflow's does.
    """

    kind: str
    path: str
    address: str
    text: str = ""


class Item(NamedTuple):
    """A table, or a picture as a data address."""

    name: str
    title: str
    note: str
    downloads: list[Download]
    table: Table | None = None
    picture: str = ""


def _address(content: bytes, suffix: str) -> str:
    return f"data:{_MEDIA[suffix]};base64,{base64.b64encode(content).decode()}"


class _Files:
    """Writes tables and figures, and removes those of an earlier report that no longer apply."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._written: set[Path] = set()

    def _write(self, name: str, content: bytes) -> Download:
        path = self._folder / name
        write_atomically(path, content)
        self._written.add(path)
        return Download(_KINDS[path.suffix], name, _address(content, path.suffix))

    def tables(self, *candidates: Table) -> list[Item]:
        items = []
        for table in (one for one in candidates if one.rows):
            shown = table.for_reading()
            forms = {"csv": table.as_csv(), "tex": to_latex(shown)}
            downloads = [
                self._write(f"tables/{table.name}.{kind}", text.encode())._replace(text=text)
                for kind, text in forms.items()
            ]
            items.append(Item(table.name, table.title, shown.note, downloads, shown))
        return items

    def pictures(self, pictures: Iterable[Picture]) -> list[Item]:
        items = []
        for picture in pictures:
            download = self._write(f"figures/{picture.name}.pdf", render(picture.figure, "pdf"))
            picture.figure.set_layout_engine("none")  # The first rendering has laid it out.
            png = _address(render(picture.figure, "png"), ".png")
            items.append(Item(f"figure_{picture.name}", picture.title, picture.note, [download], picture=png))
        return items

    def remove_outdated(self) -> None:
        for pattern in ("tables/comparisons.*", "tables/unranked.*", "tables/ranking.*", "figures/comparisons.pdf"):
            for path in set(self._folder.glob(pattern)) - self._written:
                path.unlink()


def _spelled(changes: dict[str, object]) -> str:
    """A long list is only counted; settings.yaml has it."""

    def spell(value: object) -> str:
        if not isinstance(value, list | tuple):
            return str(value)
        return f"{len(value)} values" if len(value) > 6 else ", ".join(map(str, value)) or "none"

    return "; ".join(f"{key} = {spell(value)}" for key, value in changes.items())


def _sections(findings: Findings, files: _Files) -> dict[str, list[Item]]:
    """Those after the verdict."""
    comparisons = files.tables(comparison_table(findings, findings.measures), check_comparison_table(findings))
    checks = [tables.check_table(findings, *one) for one in (("wealth", 2), ("control", 3))]
    models = files.tables(overview_table(findings), tables.value_table(findings), *checks)
    ranking = tables.ranking_table(findings, findings.measures)
    is_the_papers = any(market.published for market in findings.markets)
    return {
        "Comparisons": comparisons + files.pictures([*verdict_pictures(findings), *time_pictures(findings)]),
        "All configurations": files.tables(ranking, tables.unranked_table(findings), late_table(findings)),
        "Beside the paper" if is_the_papers else "The models": models + files.pictures(model_pictures(findings)),
        "Convergence": files.tables(rate_table(findings)) + files.pictures(convergence_pictures(findings)),
        "The search": files.pictures(search_pictures(findings)),
    }


def _texts(items: Iterable[Item]) -> Iterable[str]:
    for item in items:
        yield from (item.title, item.note)
        yield from (cell for row in (item.table.header, *item.table.rows) for cell in row) if item.table else ()


def _unbroken(cell: str, crowded: bool) -> list[str]:
    """The pieces between which a line may break. In a crowded table, it may also do so within an interval."""
    whole_interval = "" if crowded else r"\[[^\]]*\]|"
    return re.findall(whole_interval + r"\S+ ± \S+|≤ \S+|\S+", cell)


def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)
    templates.filters["with_units"] = lambda text: re.sub(r"(?<=\d) (?=%|s\b)", "\N{NO-BREAK SPACE}", text)
    templates.filters["unbroken"] = _unbroken
    templates.tests["figures"] = lambda cell: isinstance(cell, Figures)
    return templates


def write_report(store: Store) -> Findings:
    add_missing_measures(store)
    findings, plan, files = Findings(store), store.plan, _Files(store.folder)
    write_atomically(store.folder / "results.csv", results_csv(store, plan.search_seeds))
    if plan.confirms:
        write_atomically(store.folder / "confirmation.csv", results_csv(store, plan.fresh_seeds))
    leaderboard = files.tables(leaderboard_table(findings), bounds_table(findings))
    sections = {heading: items for heading, items in _sections(findings, files).items() if items}
    files.remove_outdated()
    answer, points, warnings = verdict.answer(findings), verdict.points(findings), cautions(findings)
    items = [*leaderboard, *(item for own in sections.values() for item in own)]
    recipes = dict.fromkeys(one.recipe for one in store.configurations if not one.users_method)
    page = (
        _templates()
        .get_template("report.html.jinja")
        .render(
            plan=plan,
            changes={recipe: _spelled(plan.space.changes(recipe) | plan.overrides) for recipe in recipes},
            answer=answer,
            leaderboard=leaderboard,
            points=points,
            cautions=warnings,
            terms=terms_in([answer, *points, *warnings, *_texts(items), *["recipe"] * bool(recipes)]),
            sections=sections,
            published=scoring_of(plan.base.problem).published(plan.base),
            lost=[result for result in store.results.values() if result.lost][:MOST_LOST_RUNS],
            configurations=store.configurations,
            versions=sorted({result.code_version for result in store.results.values()} - {""}),
        )
    )
    write_atomically(store.folder / "report.html", page)
    return findings
