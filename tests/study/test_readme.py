"""The README's commands run as they are written, and do what their comments say."""

import json
import re
import shlex
import shutil

import pytest

import fbr_core
from tests.study.harness import ROOT

COMMANDS = [
    words
    for line in re.findall(r"^    (\S.*)", (ROOT / "README.md").read_text(), re.MULTILINE)
    if (words := shlex.split(line, comments=True))
]


def shown(*start):
    (words,) = [words for words in COMMANDS if tuple(words[: len(start)]) == start]
    return words


@pytest.fixture
def printed(fbr):
    def run(words):
        code, out, err = fbr(*words[1:])
        assert code == 0 and "warning" not in err.lower(), err
        return out

    return run


@pytest.fixture
def clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs/examples", tmp_path / "docs/examples")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_readme_opens_with_the_study_and_shows_no_untested_command():
    # `ray up` is tested against a mock of AWS in tests/cluster.
    assert [" ".join(words[:2]) for words in COMMANDS] == [
        *("make study", "make test", "python study/run.py", "ray up"),
        *("fbr new", "fbr try"),
        *("fbr plot", "fbr plot", "fbr solve", "fbr market", "fbr train", "fbr check"),
    ]
    assert (ROOT / shown("ray", "up")[2]).is_file()


def test_the_study_is_the_one_that_make_and_the_end_to_end_tests_run():
    words = shown("python")
    assert words == ["python", "study/run.py", "--search", "fbr_weights"]
    assert f"study: install\n\t$(BIN)/{' '.join(words)}\n" in (ROOT / "Makefile").read_text()


def test_the_put_is_the_example_that_is_drawn(clone, printed):
    (text,) = re.findall(r"```yaml\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    (clone / "typed.yaml").write_text(text)
    assert fbr_core.Problem.read("typed.yaml") == fbr_core.Problem.read("docs/examples/put.yaml")
    printed(shown("fbr", "plot", "--problem", "docs/examples/put.yaml"))
    assert (clone / "put.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_new_method_learns_in_its_time(clone, printed):
    printed(shown("fbr", "new"))
    assert json.loads(printed([*shown("fbr", "try"), "--json"]))["regret"] < 0.03


@pytest.mark.slow
def test_the_plot_has_no_empty_panel(clone, printed, monkeypatch):
    from matplotlib.figure import Figure

    drawn, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda figure, *a, **k: (drawn.append(figure), save(figure, *a, **k)))
    printed(shown("fbr", "plot", "--problem", "docs/examples/retirement.yaml"))
    assert (clone / "plan.png").read_bytes().startswith(b"\x89PNG") and len(drawn[0].axes) >= 4
    for axis in drawn[0].axes:
        assert any(len(set(line.get_ydata())) > 2 for line in axis.lines), axis.get_title()


@pytest.mark.slow
def test_the_numbers_are_those_of_the_caption(clone, printed):
    cases = json.loads(printed([*shown("fbr", "solve"), "--json"]))["cases"]
    (said,) = re.findall(r"retire on reaching ([\d,]+\d)", " ".join((ROOT / "README.md").read_text().split()))
    assert len(cases) == 3 and cases[1]["boundaries"] == pytest.approx([float(said.replace(",", ""))], abs=500)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_network_is_trained_on_the_market_and_checked(clone, printed):
    printed(shown("fbr", "market"))
    printed(shown("fbr", "train"))
    model = fbr_core.load("model.safetensors")
    assert model.training.steps > 10 and model.problem.income == 60_000 and len(model.problem.stocks) == 3
    result = json.loads(printed([*shown("fbr", "check"), "--json", "--paths", "500"]))
    assert 0 < result["error_estimate"] < 1e-4 and not result["warnings"]
