"""Every table goes into a 10 pt article as it is, with booktabs alone."""

import re
import shutil
import subprocess

import pytest

from study.report.build import write_report
from study.report.formats import Table, between
from study.report.latex import to_latex
from study.storage.store import Store
from tests.markets import DATA

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")]
OPENING = r"\documentclass[10pt]{article}\usepackage{booktabs}\begin{document}"


def assert_fits(folder, tables):
    """TeX reports each box that is too wide or too tall, and the PDF has the size of each piece of text."""
    body = "\n\\clearpage\n".join(tables)
    (folder / "paper.tex").write_text(OPENING + body + r"\end{document}")
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "paper"], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:]
    assert not re.findall(r"Overfull.*|Float too large.*", (folder / "paper.log").read_text(errors="replace"))
    subprocess.run(["pdftohtml", "-xml", "-zoom", "1", "-q", "paper.pdf"], cwd=folder, check=True)
    page = (folder / "paper.xml").read_text()
    sizes = dict(re.findall(r'<fontspec id="(\d+)" size="(\d+)"', page))
    small = [text for font, text in re.findall(r'font="(\d+)">(.*)</text>', page) if int(sizes[font]) < 8]
    assert sizes and all(re.fullmatch(r"\W?\d*", text) for text in small), small  # Exponents are smaller.
    assert not re.search(r"Table \d+: Table|\de-\d", page)


@pytest.mark.parametrize("version", [2, 4, 5])
def test_the_tables_of_a_stored_study_fit(tmp_path, version):
    write_report(Store(folder := shutil.copytree(DATA / f"study-format-{version}", tmp_path / "study")))
    tables = [path.read_text() for path in sorted(folder.glob("tables/*.tex"))]
    assert len(tables) >= 3
    assert_fits(tmp_path, tables)


def test_a_table_that_is_far_too_wide_and_too_long_is_split(tmp_path):
    header = ["Configuration", *(f"a_problem_with_a_long_name_{i}" for i in range(12))]
    body = [[f"50% & method_{i}", *(between(3.21e-7 * j, 1e-8, 123.4) for j in range(12))] for i in range(70)]
    assert_fits(tmp_path, [to_latex(Table("wide", "Wide", "A note.", header, body))])
