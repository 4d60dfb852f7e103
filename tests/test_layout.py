import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import fbr_core
from fbr_core.api import FAMILIES
from fbr_core.basics.yaml_input import parse
from fbr_core.settings import setting_keys
from search_spaces.space import Space
from study.search.planning import make_plan
from tests.formulas import known
from tests.study.harness import Command

ROOT = Path(__file__).parents[1]


# Each room may import itself and the rooms on the lines above its own.
ROOMS = [
    ["fbr_core.basics"],
    ["fbr_core.settings"],
    ["fbr_core.engine", "fbr_core.grids"],
    ["fbr_core.scoring"],
    ["fbr_core.portfolio", "fbr_core.formulas", "fbr_core.recipes"],
    ["fbr_core.api", "fbr_core.baselines"],
    ["search_spaces"],
    ["study.search"],
    ["study.storage"],
    ["study.execution", "study.tracking", "study.report"],
    ["study.cli"],
    ["study.api"],
]
ONLY_IN = {
    "ray": {"study.execution"},
    "mlflow": {"study.tracking"},
    "optuna": {"study.search", "study.report"},
    "rich": {"study.cli"},
    "typer": {"study.cli"},
    "pickle": set(),
}


def modules(room):
    place = ROOT / room.replace(".", "/")
    for path in place.rglob("*.py") if place.is_dir() else [place.with_suffix(".py")]:
        yield ".".join(path.relative_to(ROOT).with_suffix("").parts), ast.parse(path.read_text())


def imports(tree):
    """Late imports too, but not those that serve only the overloads of the two public base classes."""
    is_a_base = any(isinstance(node, ast.ClassDef) and node.name in ("Problem", "Solution") for node in tree.body)
    kept = [node for node in tree.body if not (is_a_base and isinstance(node, ast.If))]
    for node in ast.walk(ast.Module(kept, [])):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))


@pytest.mark.parametrize(("level", "room"), [(i, room) for i, line in enumerate(ROOMS) for room in line])
def test_imports_run_one_way_between_rooms(level, room):
    allowed = tuple(f"{one}." for one in [room, *(one for line in ROOMS[:level] for one in line)])
    found = {name for _, tree in modules(room) for name in imports(tree)}
    own = {name for name in found if name.split(".")[0] in ("fbr_core", "search_spaces", "study")}
    # The other packages may also use the public names.
    own -= {"fbr_core"} if not room.startswith("fbr_core") else set()
    assert own and not {name for name in own if not f"{name}.".startswith(allowed)}
    assert not {name for name in found if room not in ONLY_IN.get(name.split(".")[0], {room})}


def test_a_study_knows_no_family_outside_its_command_line():
    families = tuple(f"fbr_core.{family}" for family in FAMILIES)
    for name, tree in modules("study"):
        assert name.startswith("study.cli.") or not [one for one in imports(tree) if one.startswith(families)], name


def test_the_benchmarks_borrow_from_the_tests_and_never_the_other_way():
    assert not [name for name, tree in modules("tests") for one in imports(tree) if one.startswith("benchmarks")]


def test_any_problem_is_an_instance_of_the_public_class():
    assert all(isinstance(one, fbr_core.Problem) for one in (known("put"), fbr_core.Problem(kind="investment")))
    assert not isinstance(fbr_core.Problem(), type(known("put"))) and not isinstance({}, fbr_core.Problem)


def test_no_modules_import_each_other_in_a_circle():
    trees = dict(pair for package in ("fbr_core", "search_spaces", "study") for pair in modules(package))
    graph = {name: set(imports(tree)) & trees.keys() for name, tree in trees.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(trees)


def test_only_the_command_line_prints_and_nothing_lies_outside_a_room():
    for room in (room for line in ROOMS for room in line if room != "study.cli"):
        for name, tree in modules(room):
            assert "print" not in {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}, name
    assert {path.name for path in (ROOT / "study").glob("*.py")} == {"__init__.py", "run.py"}


def test_the_engine_and_the_grids_know_no_family():
    assert {path.stem for path in (ROOT / "fbr_core").glob("*.py")} == {"__init__", "api", "settings", "recipes"}
    for path in [*(ROOT / "fbr_core/engine").glob("*.py"), *(ROOT / "fbr_core/grids").glob("*.py")]:
        assert not re.search("wealth|Dual", path.read_text()), path.name


def test_no_family_has_its_own_trainer_optimiser_model_file_or_bracket():
    for family in FAMILIES:
        found = {name for _, tree in modules(f"fbr_core.{family}") for name in imports(tree)}
        shared = {f"fbr_core.engine.{name}" for name in ("task.Task", "model_file.Model", "bracket.survey_paths")}
        assert shared <= found
        assert not {"safetensors", "fbr_core.engine.envelope", "fbr_core.engine.optimisers", "torch.optim"} & found


def test_solving_loads_no_heavy_library():
    code = "import sys; from study.cli import app; app(['solve'], standalone_mode=False); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert "numba" in loaded.split()
    assert not {"torch", "ray", "mlflow", "optuna"} & set(loaded.split())


def test_the_public_names_are_those_promised():
    released = "InputError Points Problem Solution SolverError check load outlook plot score solve torch_problem train"
    families = "FormulaModel FormulaProblem FormulaSolution Model PortfolioModel PortfolioProblem PortfolioSolution"
    results = "AccuracyWarning Calibration CheckResult Outlook Paths Region Score StateCheck StateOutlook StatePoints"
    assert set(fbr_core.__all__) == set(f"{released} {families} {results} calibrate simulate solve_cases".split())
    assert all(hasattr(fbr_core, name) for name in fbr_core.__all__)


def test_every_setting_is_documented():
    named = set(re.findall(r"`([\w.]+)`", (ROOT / "docs/settings.md").read_text()))
    assert {key for key in setting_keys() if not key.startswith("problem.")} <= named


@pytest.mark.parametrize(
    ("word", "module"),
    [
        ("HJB", "formulas/model/generator"),
        ("ADI", "grids/adi"),
        ("upwind", "grids/upwind"),
        ("Hamiltonian", "formulas/control/hamiltonian"),
        ("Richardson", "grids/richardson"),
        ("continuation value", "formulas/results/solution"),
        ("exercise boundar", "formulas/results/regions"),
    ],
)
def test_a_search_for_the_fields_word_finds_the_page_and_the_code(word, module):
    assert word in (ROOT / "docs/method.md").read_text() and word in (ROOT / f"fbr_core/{module}.py").read_text()


@pytest.mark.slow
def test_the_python_examples_run(tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)
    assert len(blocks) >= 3
    (tmp_path / "examples.py").write_text("\n".join(blocks))
    Command([sys.executable, "examples.py"], tmp_path).finish()


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_search_space_example_is_valid():
    (block,) = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/search-spaces.md").read_text(), re.DOTALL)
    assert make_plan("example", Space(**parse(block)), None, {}, None, None).run_count == 10 * 3 + 3 * 6


@pytest.mark.parametrize("page", ["formulas", "contracts", "controls", "transitions", "books"])
def test_the_problem_that_opens_a_page_is_valid(page):
    (block,) = re.findall(r"```yaml\n(.*?)```", (ROOT / f"docs/{page}.md").read_text(), re.DOTALL)
    assert fbr_core.Problem(**parse(block)).cautions() == []
