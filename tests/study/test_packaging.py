"""The product as it is installed, away from the checkout. Its dependencies are borrowed from this environment."""

import shutil
import subprocess
import sys
import sysconfig

import pytest

from tests.marks import first_in_ci
from tests.study.harness import ROOT, TINY, Command, rows, set_options


def run(*words, cwd=None):
    return subprocess.run([str(word) for word in words], cwd=cwd, check=True, capture_output=True, text=True).stdout


@pytest.mark.slow
@pytest.mark.parametrize("source", first_in_ci(1, ["wheel", "git"]))
def test_an_installed_copy_runs_the_main_study(tmp_path, source):
    copy, home, python = tmp_path / "copy", tmp_path / "home", tmp_path / "venv/bin/python"
    for name in run("git", "ls-files", cwd=ROOT).splitlines():
        (copy / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, copy / name)
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    own = run(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))").strip()
    with open(f"{own}/borrowed.pth", "w") as file:
        file.write(sysconfig.get_path("purelib"))
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", copy)
        (target,) = copy.glob("dist/*.whl")
    else:
        for words in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "copy"],
        ):
            run("git", *words, cwd=copy)
        target = f"git+{copy.as_uri()}"
    run(python, "-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed", target)
    shutil.rmtree(copy)
    home.mkdir()
    assert run(python, "-c", "import study; print(study.__file__)", cwd=home).startswith(own)
    Command(
        [python.with_name("fbr"), "search", "fbr_weights", "--trials", 3, "--seeds", 1, *set_options(TINY)], home
    ).finish()
    assert len(rows(home / "runs/fbr_weights")) == 3
    assert "Leaderboard" in (home / "runs/fbr_weights/report.html").read_text()
    if source == "wheel":
        run(python.with_name("fbr"), "new", "method", "mine.py", cwd=home)
        assert "regret" in run(python.with_name("fbr"), "try", "mine.py", "--set", "options.steps=2", cwd=home)
        code = "import study; print(study.compare({'mine': 'mine.py', 'lsm': 'lsm'}, 'put', seconds=0.5, seeds=1))"
        assert "Your method has rank" in Command([python, "-c", code], home).finish().out
