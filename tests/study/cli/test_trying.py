"""`fbr try`, `fbr new method` and `fbr problems`."""

import json
import subprocess
import sys

import pytest

from search_spaces.loader import shipped_problems
from study.execution.methods.sources import digest_of, read_method
from study.storage.rows import columns
from tests.study.harness import ROOT
from tests.study.methods import RULE, THREE_FILES, source_of, write_files

pytestmark = pytest.mark.xdist_group("trying")


@pytest.mark.slow
def test_a_new_method_can_be_tried_at_once_and_is_never_overwritten(fbr, tmp_path):
    assert fbr("new", "method", "mine.py")[0] == 0
    untrained, trained = (
        json.loads(fbr("try", "mine.py", "--json", "--set", f"options.steps={n}")[1]) for n in (1, 80)
    )
    assert list(trained) == columns() and trained["regret"] < untrained["regret"] / 2
    assert trained["lower_bound"] == pytest.approx(8.584936 * (1 - trained["regret"]), rel=2e-3)
    code, _, err = fbr("new", "method", "mine.py")
    assert code == 2 and "exists already" in err


@pytest.mark.slow
def test_a_method_in_three_files_is_read_afresh_and_its_digest_covers_each(fbr, tmp_path):
    write_files(tmp_path / "code", THREE_FILES)
    regrets, digests = [], {digest_of(read_method(tmp_path / "code/mine.py"))}
    for name, text in THREE_FILES.items():
        write_files(tmp_path / "code", {name: text.replace("80", "90") + "# An edit.\n"})
        digests.add(digest_of(read_method(tmp_path / "code/mine.py")))
        regrets.append(json.loads(fbr("try", "code/mine.py", "--json")[1])["regret"])
    assert len(digests) == 4 and regrets[0] == regrets[1] < regrets[2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "code", "words"),
    [
        (RULE, 0, ["would rank it by its regret", "since it returns no value", "published value", "8.584936"]),
        ("return {'stop': lambda t, x: x[:, 0] > 80}", 0, ["and not the reverse"]),
        ("return lambda t, x: x", 1, ["error: ", "returned the shape"]),
        ("return 1 / 0", 1, ['mine.py", line 6, in train', "ZeroDivisionError"]),
    ],
)
def test_try_says_what_is_measured_and_what_is_wrong(fbr, tmp_path, body, code, words):
    (tmp_path / "mine.py").write_bytes(source_of(body))
    found, out, err = fbr("try", "mine.py")
    assert found == code and all(one in " ".join((out + err).split()) for one in words), out + err


@pytest.mark.parametrize(
    ("words", "cause"),
    [(["lsn"], "lsm"), (["lsm", "--problem", "butterfly"], "has controls"), (["lsm", "--problem", "putt"], "put")],
)
def test_a_wrong_name_is_refused_with_the_cause(fbr, words, cause):
    code, _, err = fbr("try", *words)
    assert code == 2 and cause in err


def test_every_shipped_problem_is_listed_and_a_file_of_its_name_comes_first(fbr, tmp_path):
    assert all(name in fbr("problems")[1] for name in shipped_problems())
    (tmp_path / "heston").write_text((ROOT / "docs/examples/put.yaml").read_text())
    assert list(json.loads(fbr("solve", "--problem", "heston", "--json")[1])["points"][0]["state"]) == ["S"]


@pytest.mark.slow
def test_the_debugger_opens_in_the_method_and_no_heavy_library_is_loaded(tmp_path):
    (tmp_path / "mine.py").write_bytes(source_of("secret = 6 * 7\nreturn 1 / 0"))
    words = [sys.executable, "-c", "from study.cli import main; main()", "try", "mine.py", "--pdb"]
    typed = "p secret\np {'ray', 'mlflow', 'optuna'} & set(__import__('sys').modules)\nq\n"
    done = subprocess.run(words, cwd=tmp_path, input=typed, capture_output=True, text=True)
    assert done.returncode == 1 and "(Pdb) 42\n(Pdb) set()" in done.stdout, done.stderr
