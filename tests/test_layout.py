import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import fbr_core
from fbr_core.settings import Settings
from search_spaces.space import Space
from search_spaces.yaml_input import parse
from study.plan import make_plan

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("package", "forbidden"),
    [
        ("fbr_core", {"study", "search_spaces", "ray", "optuna", "mlflow", "pickle"}),
        ("search_spaces", {"study", "ray", "optuna", "mlflow"}),
    ],
)
def test_imports_run_one_way(package, forbidden):
    imported = set()
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.split(".")[0])
    assert "fbr_core" in imported
    assert not imported & forbidden


def test_solving_loads_no_heavy_library():
    code = "import sys; from study.cli import app; app(['solve'], standalone_mode=False); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert "numba" in loaded.split()
    assert not {"torch", "ray", "mlflow", "optuna"} & set(loaded.split())


def test_the_public_names_are_those_promised():
    names = {"InputError", "Points", "Problem", "Solution", "SolverError", "check", "load", "solve", "train"}
    assert set(fbr_core.__all__) == names


def test_every_setting_is_documented():
    assert set(Settings().flat()) <= set(re.findall(r"`([\w.]+)`", (ROOT / "docs/settings.md").read_text()))


def test_the_python_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)
    assert len(blocks) >= 3
    exec("\n".join(blocks), {})


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_search_space_example_is_valid():
    (block,) = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/search-spaces.md").read_text(), re.DOTALL)
    assert make_plan("example", Space(**parse(block)), None, {}, None, None).run_count == 10 * 3 + 3 * 6
