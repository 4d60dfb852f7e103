import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_an_old_python_is_refused_at_once_and_its_environment_is_not_reused(tmp_path):
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    old = tmp_path / "old"
    old.write_text(
        f'#!/bin/sh\n[ "$1" = --version ] && echo Python 3.9.2 && exit\n'
        f'exec {sys.executable} -c "import sys; sys.version_info = (3, 9); $2"\n'
    )
    old.chmod(0o755)
    (tmp_path / ".venv/bin").mkdir(parents=True)
    (tmp_path / ".venv/bin/python").symlink_to(old)

    def make(python):
        return subprocess.run(
            ["make", "install", f"PYTHON={python}", "PIP=true"], cwd=tmp_path, capture_output=True, text=True
        )

    refused = make(old)
    assert refused.returncode and "needs Python 3.11 or later" in refused.stderr and "Python 3.9.2" in refused.stderr
    assert make(sys.executable).returncode == 0
    assert (tmp_path / ".venv/bin/python").resolve() == Path(sys.executable).resolve()
