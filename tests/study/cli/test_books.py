"""`fbr solve --cases`, `calibrate`, `simulate` and `schema`."""

import io
import json
import subprocess
import sys

import jsonschema
import pandas as pd
import pytest
import yaml

from study.cli import main
from tests.test_layout import ROOT

EXAMPLES = ROOT / "docs/examples"
CLEAN = "name,K,T,mid\n=A1,92.5,2027-03-19,2.1\n007,100,2027-06-08,6.95\n"


@pytest.fixture
def fbr(capsys):
    def run(*words, code=0):
        with pytest.raises(SystemExit) as ended:
            main(list(map(str, words)))
        printed = capsys.readouterr()
        assert ended.value.code == code, printed.err
        return printed

    return run


def book(fbr, path, *more, code=0):
    return fbr("solve", "--problem", EXAMPLES / "chain.yaml", "--cases", path, "--csv", *more, code=code)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("My chain\n\nname;K;T;mid\n=A1;92,5;19.03.2027;2,1\n007;100;08.06.2027;6,95\n", "utf-8-sig"),
        ("name\tK\tT\tmid\t\r\n=A1\t$92.50\t3/19/27\t2.10\t\r\n007\t100\t6/8/27\t6.95\t\r\n", "utf-16"),
        ('name, K, T, mid\n=A1, 92.5, "Mar 19, 2027", 2.1\n# June\n007, 100, 8 June 2027, 6.95', "cp1252"),
        (None, "xlsx"),
    ],
)
def test_a_table_as_people_save_it_reads_as_a_clean_one(fbr, tmp_path, text, encoding):
    clean, saved = tmp_path / "clean.csv", tmp_path / f"saved.{encoding}"
    clean.write_text(CLEAN.replace("=", "=" if text else "-"))
    if text:
        saved.write_bytes(text.encode(encoding))
    else:
        pd.read_csv(clean, parse_dates=["T"]).to_excel(saved, index=False, startrow=2)
    expected, found = (book(fbr, one, "--implied", "sigma=mid", "--tolerance", 1e-3) for one in (clean, saved))
    assert found == expected and "Columns used: K, T, mid. Passed through: name." in found.err
    assert pd.read_csv(io.StringIO(found.out), dtype=str).name.str[0].tolist() == ["'", "0"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("K,T\n100,03/04/2027\n", "day or its month first"),
        ("K;T\n1.250;1\n", "decimal or for thousands"),
        ("a,b\n1,2\n", "no column is named"),
        ("K,T\n100,-1\n", "no case could be solved"),
        ("K,K\n1,2\n", "two columns"),
    ],
)
def test_any_other_table_gets_its_cause(fbr, tmp_path, text, cause):
    (tmp_path / "cases.csv").write_text(text)
    assert cause in book(fbr, tmp_path / "cases.csv", code=2).err


def test_greeks_need_no_cases(fbr):
    found = json.loads(fbr("solve", "--problem", "put", "--greeks", "sigma,K", "--at", "S=90", "--json").out)
    (point,) = found["points"]
    assert 100 * point["d_value_d_K"] + 90 * point["slopes"]["S"] == pytest.approx(point["value"], rel=1e-3)


def test_long_work_shows_its_progress(fbr, monkeypatch):
    monkeypatch.setattr("fbr_core.basics.progress.FIRST_WORDS", 0)
    assert "Still solving after 0 s" in fbr("solve", "--problem", "put").err


def test_calibrate(fbr):
    words = [
        "--problem",
        EXAMPLES / "chain.yaml",
        "--cases",
        EXAMPLES / "chain.csv",
        "--free",
        "sigma",
        "--target",
        "mid",
    ]
    found = json.loads(fbr("calibrate", *words, "--tolerance", 1e-3, "--json").out)
    assert 0.24 < found["constants"]["sigma"] < 0.27 and len(found["residuals"]) == 6


@pytest.mark.slow
def test_the_policy_in_words_in_json_in_a_plot_and_along_paths(fbr, tmp_path):
    plant = ["--problem", EXAMPLES / "plant.yaml"]
    assert "With plant = idle, choose enter when P is at or above 1.46" in fbr("solve", *plant).out
    found = json.loads(fbr("solve", *plant, "--at", "P=0.5,plant=running", "--json").out)
    assert found["points"][0]["action"] == "leave" and found["regions"][0]["high"] is None
    fbr("plot", *plant, "--output", tmp_path / "plant.svg")
    fbr("simulate", *plant, "--paths", 5, "--years", 50, "--at", "P=2", "--output", tmp_path / "paths.csv")
    assert pd.read_csv(tmp_path / "paths.csv").groupby("path").action.first().eq("enter").all()


def test_the_schema_and_the_page_of_keys_are_current_and_fit_every_example(fbr):
    assert fbr("schema", "--markdown").out == (ROOT / "docs/keys.md").read_text()
    assert "|  |" not in (ROOT / "docs/keys.md").read_text()
    checker = jsonschema.Draft202012Validator(json.loads(fbr("schema").out))
    for path in [*EXAMPLES.glob("*.yaml"), *(ROOT / "search_spaces/problems").glob("*.yaml")]:
        checker.validate(json.loads(json.dumps(yaml.safe_load(path.read_text()), default=str)))
    assert not checker.is_valid({"kind": "stopping", "states": {"S": {"start": 1, "drifts": 0}}})


SCRIPT = """
import fbr_core as f

put = f.Problem(kind="stopping", states={"S": {"start": 1}}, payoff="S")
plan, read = f.Problem(beta=0.1), f.Problem.read("put.yaml")
for_put = f.solve(put).evaluate().value, f.train(put).evaluate().slopes, f.check(f.train(put)).points[0].state
for_plan = f.solve(plan).evaluate(0, 2).holding, f.check(f.train(plan)).convex, f.outlook(f.solve(plan), 2).times
reveal_type((put, plan, read, f.solve(read), f.train(read), f.load("m"), f.check(f.load("m")), f.outlook(f.load("m"))))
reveal_type((f.simulate(f.solve(put)), f.calibrate(put, {}, free=[], target=""), f.score({}, put)))
reveal_type(f.plot(f.solve(put)))
f.solve(put).evaluate().holding
"""


@pytest.mark.slow
def test_a_users_script_is_typed(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    words = ["mypy", "--config-file=", "--strict", "--follow-imports=silent", str(tmp_path / "script.py")]
    printed = subprocess.run([sys.executable, "-m", *words], cwd=ROOT, capture_output=True, text=True).stdout
    (error,) = (line for line in printed.splitlines() if "error:" in line)
    assert '"StatePoints" has no attribute "holding"' in error
    assert printed.count("Revealed type") == 3 and "Any" not in printed
