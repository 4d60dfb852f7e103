"""A study's results, for Python and for a notebook."""

import html
import io
from pathlib import Path
from typing import TYPE_CHECKING

from study.report import leaderboard, verdict
from study.report.build import write_report
from study.report.caveats import cautions
from study.report.findings import Findings
from study.storage.rows import results_csv

if TYPE_CHECKING:
    import pandas as pd

# These are text, even where every name looks like a number or like a missing value.
_NAMES = ("configuration", "problem", "status", "flags", "message")


def _frame(text: str) -> "pd.DataFrame":
    import pandas as pd

    types = dict.fromkeys(_NAMES, str)
    table = pd.read_csv(io.StringIO(text), dtype=types, keep_default_na=False, na_values="")
    return table.fillna(dict.fromkeys(_NAMES, ""))


class Results:
    """What a study found. In a notebook it shows as the study's report.

    Attributes:
        folder: Where the study is stored. Its `tables` and `figures` have the report's as CSV, LaTeX and PDF.
        verdict: The answer in one sentence, and then a paragraph for each comparison and each caution.
    """

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self.folder: Path = findings.store.folder
        self.verdict: str = "\n\n".join([verdict.answer(findings), *verdict.points(findings), *cautions(findings)])

    def to_pandas(self, *, fresh: bool = False) -> "pd.DataFrame":
        """The rows of results.csv: one for each configuration, problem and seed. Errors are fractions.

        With `fresh`, they are those of confirmation.csv, for the seeds on which a search's winner ran again.
        """
        plan = self._findings.plan
        return _frame(results_csv(self._findings.store, plan.fresh_seeds if fresh else plan.search_seeds))

    def leaderboard(self) -> "pd.DataFrame":
        """The rows of tables/leaderboard.csv: one for each configuration and problem, best first."""
        return _frame(leaderboard.leaderboard_table(self._findings).as_csv())

    def __repr__(self) -> str:
        return f"Results in {self.folder}: {verdict.answer(self._findings)}"

    def _repr_html_(self) -> str:
        """In a frame, so that its style leaves the notebook alone."""
        page = self.folder / "report.html"
        results = self.folder.glob("trials/*/*.result.json")
        if not page.exists() or any(one.stat().st_mtime > page.stat().st_mtime for one in results):
            write_report(self._findings.store)
        # In such a frame, a link within the page would lead to the notebook's own address.
        content = page.read_text(encoding="utf-8").replace('href="#', 'href="about:srcdoc#')
        style = "width: 100%; height: 44rem; border: 0"
        return f'<iframe title="Report" style="{style}" srcdoc="{html.escape(content)}"></iframe>'
