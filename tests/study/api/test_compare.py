"""A study from a notebook, from a script and from the command line."""

import shutil
import sys

import nbformat
import pytest

import study
from fbr_core import InputError
from study.execution.methods.functions import method_of_function
from tests.markets import DATA
from tests.study.harness import ROOT, Command, assert_only_loopback, rows, search, tracing

NOTEBOOK = ROOT / "docs/examples/compare.ipynb"
# With a number of steps in place of a time, a study gives the same figures each time.
CALL = (
    "study.compare({'mine': train, 'lsm': 'lsm'}, ['put'], seeds=1, output='runs/same', settings={'options.steps': 2})"
)
SAME = ("configuration", "problem", "seed", "status", "steps", "regret", "lower_bound", "value_error")


@pytest.mark.slow
@pytest.mark.longest
def test_the_notebook_runs_and_gives_the_rows_of_a_script_and_of_the_command_line(tmp_path):
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    (method,) = (cell.source for cell in notebook.cells if "def train(" in cell.source)
    notebook.cells.append(nbformat.v4.new_code_cell(CALL))
    homes = [tmp_path / name for name in ("notebook", "script", "command")]
    for home in homes:
        home.mkdir()
    nbformat.write(notebook, homes[0] / "compare.ipynb")
    words = [sys.executable, "-m", "jupyter", "execute", "--inplace", "compare.ipynb"]
    Command(words, homes[0], {"IPYTHONDIR": str(tmp_path), "JUPYTER_RUNTIME_DIR": str(tmp_path)}).finish()
    shown = (homes[0] / "compare.ipynb").read_text()
    assert all(words in shown for words in ("Your method comes first on", "<iframe", "begin{tabular}"))
    for home in homes[1:]:  # This saves making the judge again.
        shutil.copytree(homes[0] / "runs/same/references", home / "runs/same/references")
    (homes[1] / "script.py").write_text(f"import ray, study\n{method}\nprint({CALL}.verdict)\n")
    traced = tracing(tmp_path / "trace")
    assert "Your method has rank" in Command([*traced, sys.executable, "script.py"], homes[1]).finish().out
    if traced:  # Although the script has imported Ray before the study could configure it.
        assert_only_loopback(tmp_path / "trace")
    (homes[2] / "mine.py").write_text(method)
    words = ["--method", "mine=mine.py", "--method", "lsm", "--problem", "put", "--set", "options.steps=2"]
    command = search("compare", *words, "--seeds", 1, "--output", "runs/same", cwd=homes[2]).finish()
    assert "left out" not in command.err + command.out
    first, *others = ([[row[name] for name in SAME] for row in rows(home / "runs/same")] for home in homes)
    assert len(first) == 2 and others == [first, first]


def test_a_stored_study_is_loaded_and_left_as_it_is():
    folder = DATA / "study-format-4"
    before = set(folder.rglob("*"))
    results, stored = study.load(folder), [float(row["value_error"]) for row in rows(folder)[:2]]
    assert list(results.to_pandas().value_error.dropna()) == pytest.approx(stored)
    assert set(results.to_pandas()["flags"]) <= {"", "unused_budget", "late_work"}
    assert list(results.leaderboard()["rank"]) == [1, 2] and results.verdict.startswith("dos has the lowest regret")
    assert set(folder.rglob("*")) == before and study.__all__ == ["Results", "compare", "load"]


def test_a_functions_digest_follows_its_code_and_what_it_uses_and_not_its_cell():
    def digest(cell, level="80", sign="<"):
        names = {"__name__": "__main__"}
        code = f"LEVEL = {level}\ndef below(t, x): return x {sign} LEVEL\ndef train(*given): return below"
        exec(compile(code, cell, "exec"), names)
        return method_of_function("mine", names["train"]).fingerprint

    assert digest("cell 1") == digest("cell 2")
    assert len({digest("cell 1"), digest("cell 1", level="81"), digest("cell 1", sign=">")}) == 3


@pytest.mark.parametrize(
    ("methods", "options", "cause"),
    [
        (["lsm"], {}, "must map names to methods"),
        ({"a": "lsn"}, {}, "lsm"),
        ({"a": 3}, {}, "a function, a path or a baseline"),
        ({"a": "lsm"}, {"problems": [3]}, "a Problem, a path or a shipped name"),
        ({"a": "lsm"}, {"problems": ["put"], "seeds": 0}, "seeds"),
        ({"a": "lsm"}, {"problems": ["put"], "redo": "b"}, "--redo"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, methods, options, cause):
    with pytest.raises(InputError, match=cause):
        study.compare(methods, output=tmp_path / "s", **options)
    assert not (tmp_path / "s").exists()
