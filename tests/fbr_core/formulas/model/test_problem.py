import numpy as np
import pytest

import fbr_core
from fbr_core import InputError, Problem
from fbr_core.formulas.simulation.simulator import Simulator
from fbr_core.recipes import resolve
from tests.formulas import KNOWN, STOCK, known, option

FREE = {"start": 1, "volatility": 1}
THREE = {"S": STOCK | {"size": 3}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"payoff": "max(K - s, 0)"}, "payoff: unknown name 's'; the nearest valid name is 'S'"),
        ({"stock": {"drift": "2S"}}, "states.S.drift: an operator is missing"),
        ({"states": THREE, "constants": {"q": [0, 0]}, "payoff": 1}, "states.S.drift: lists of unequal length"),
        ({"states": THREE}, "payoff: this is a vector of 3 where one number is needed"),
        ({"stock": {"start": -1}}, "states.S: start has -1, which is outside the state's bound, above: 0"),
        ({"states": {"S": FREE}, "payoff": "log(S)"}, "payoff: this formula is not finite at S = -.*`above: 0`"),
        ({"states": {"S": FREE}, "payoff": "1 / S"}, "payoff: this formula is not finite"),
        ({"states": {"S": FREE | {"above": 0}}}, "states.S: S can cross its bound, above: 0: its volatility"),
        ({"stock": {"drift": "-50", "volatility": "sqrt(S)"}}, "can cross its bound.*its drift there is -50"),
        ({"states": THREE, "payoff": 1, "correlation": -0.9}, "correlation is not positive semi-definite"),
        ({"T": "inf", "discount": "r * t"}, "discount: with T = inf, no formula may use t"),
        ({"T": "inf", "states": THREE, "payoff": 1}, "T = inf needs one state"),
        ({"states": {"S": STOCK | {"size": 60}, "B": FREE | {"size": 60}}}, "from 1 to 100 states, got 120"),
        ({"constants": {"S": 1}}, "S is both a constant and a state"),
        ({"constants": {"exp": 1}}, "the name exp is taken"),
        ({"jumps": 1}, "jumps: should list names"),
        ({"stock": {"barrier": 80}}, "a barrier is written at the top level"),
        ({"exercise_dates": [0.5]}, "the key for that is exercise"),
        ({"policy": {}}, "what one chooses goes under controls"),
    ],
)
def test_a_mistake_names_its_key(keys, message):
    with pytest.raises(InputError, match=message):
        option(**keys)


def test_a_comma_inside_braces_is_explained(tmp_path):
    text = "kind: stopping\npayoff: x\nstates:\n  x: {start: 1, drift: max(x, 0), volatility: 1}\n"
    (tmp_path / "cut.yaml").write_text(text)
    with pytest.raises(InputError, match=r"comma.*quotes"):
        Problem.read(tmp_path / "cut.yaml")


@pytest.mark.parametrize("name", ["invest", "heston", "uneven_20"])
def test_a_problem_comes_back_from_its_dotted_keys(name):
    settings = resolve("quick", None, known(name))
    assert resolve("quick").replace(settings.flat()).problem == settings.problem


def test_a_dotted_key_changes_one_constant():
    changed = resolve("quick", {"problem.constants.K": 90, "problem.states.S.start": "95"}, known("put")).problem
    assert changed.constants == KNOWN["put"]["problem"]["constants"] | {"K": 90} and changed.states["S"].start == 95


def test_a_misspelt_constant_does_not_pass_in_silence():
    with pytest.warns(UserWarning, match="no formula uses the constant k,"):
        fbr_core.solve(known("put"), settings={"problem.constants.k": 90})


def test_paths_have_the_right_moments():
    """Heston's variance reverts, and its stock earns the interest rate."""
    scheme = known("heston").scheme
    start = scheme.system.start[:, None].repeat(40_000, axis=1)
    simulator = Simulator(scheme, 0.0, start, np.random.default_rng(0))
    simulator.walk(0.25, 30)
    stock, variance = simulator.states
    assert stock.mean() == pytest.approx(10 * np.exp(0.025), rel=3e-3) and variance.min() > 0
    assert variance.mean() == pytest.approx(0.16 - 0.0975 * np.exp(-1.25), rel=1e-2)


def test_paths_come_as_near_to_a_bound_as_the_state_does():
    """In the long run this variance is exponential, with the mean 0.05, so it is below 5e-4 one time in a hundred."""
    states = {"v": {"start": 0.05, "drift": "10 * (0.05 - v)", "volatility": "sqrt(v)", "above": 0}}
    scheme = Problem(kind="stopping", states=states, payoff="v").scheme
    simulator = Simulator(scheme, 0.0, np.full((1, 20_000), 0.05), np.random.default_rng(0))
    simulator.walk(0.5, 30)
    variance = simulator.states
    assert 0.005 < (variance < 5e-4).mean() < 0.02


def event(**keys):
    return {"events": {"d": {"at": 0.5} | keys}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"exercise": [30, 60]}, "exercise: 60 is far past the last date.*days"),
        ({"exercise": [0.5, 0.25]}, "exercise: the dates are out of order"),
        ({"exercise": {"count": 2.5}}, "exercise.count: should be a whole number"),
        ({"exercise": {"every": 1e-6}}, "the limit is 20,000"),
        ({"exercise": ["2027-03-19"]}, "a day of the calendar"),
        (event(at=-1), "events.d.at: the date -1 lies in the past"),
        (event(set={"S": "S - 200"}), r"events.d.set: .* sends S .* past its bound, 0; write max\("),
        (event(set={"X": 1}), "events.d.set: unknown state 'X'"),
        ({"barriers": {"S": {"pay": 1}}}, "needs a level"),
        ({"curves": {"v": {"at": [[0, 1], [1, 2]], "values": [[1, 2], [3]]}}}, "curves.v: the table is ragged"),
        ({"curves": {"v": {"at": [1, 0], "values": [1, 2]}}}, "curves.v.at: the places are out of order"),
        ({"constants": {"a": "b", "b": "2 * a"}}, "in a circle: . uses . uses ."),
        ({"constants": {"a": "S"}}, "constants.a: a number is due here"),
        ({"constants": {"K": "1,000"}}, "comma"),
        ({"dividends": [1]}, "that is an event"),
        ({"bermudan": True}, "the key for that is exercise"),
        ({"knock_out": 120}, "barriers: "),
        ({"regimes": 2}, "a state with `values`"),
        ({"payoff": None}, "payoff: is required"),
    ],
)
def test_a_mistake_in_a_contract_names_its_key(keys, message):
    with pytest.raises(InputError, match=message):
        option(**keys)


@pytest.mark.parametrize(
    "payoff",
    [
        *("(S - K)+ - 1", "(S-K)+-r", "(S - K) + - r", "(-S + K)+ - 1", "(K - S)^+ + 1", "(S - K)^- + 1"),
        *("max(S - 4,200, 0)", "max(0,4,200-S)", "max(S-1,000)", "max(S-99,5,0)"),
    ],
)
def test_what_is_read_as_something_else_is_refused_or_gets_a_caution(payoff):
    try:
        messages = option(payoff).cautions()
    except InputError as error:
        messages = [str(error)]
    assert any(message.startswith("payoff: ") and "write" in message for message in messages)


@pytest.mark.parametrize("payoff", ["max(S-K,0)+-1", "(S - K) + -1", "min(S-K,200)", "max(S-4,0,K-S)", "(S + K)+-1"])
def test_a_formula_that_means_what_it_says_gets_no_caution(payoff):
    assert not option(payoff).cautions()


@pytest.mark.parametrize("discount", ["exp(-r * T)", "1 / (1 + r)^T", "(1 + r)**-T", "exp(-S / 2000)", "0.96^t"])
def test_a_discount_factor_gets_a_caution_over_any_horizon(discount):
    assert any("discount factor" in one for one in option(discount=discount, T=10).cautions())
    assert not option(discount="r + exp(-1)", T=10).cautions()


@pytest.mark.parametrize("most", [1.7, 4])
def test_a_discount_that_one_chooses_gets_no_caution(most):
    assert not option(discount="r + effort", controls={"effort": {"between": [0, most]}}).cautions()


@pytest.mark.parametrize(
    ("text", "message"),
    [("kind: stopping\nstates:\n\tx: {start: 1}\n", "tab"), ("```yaml\nkind: stopping\n```\n", "Markdown")],
)
def test_a_file_that_is_no_yaml_gets_the_real_cause(tmp_path, text, message):
    (tmp_path / "p.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        Problem.read(tmp_path / "p.yaml")


def test_yaml_merges_a_list_of_anchors(tmp_path):
    states = "  x: &a {start: 1, volatility: 1}\n  y: &b {start: 2, drift: 3, volatility: 2}\n  z: {<<: [*a, *b]}\n"
    (tmp_path / "p.yaml").write_text(f"kind: stopping\npayoff: x\nstates:\n{states}")
    merged = Problem.read(tmp_path / "p.yaml").states["z"]
    assert (merged.start, merged.drift, merged.volatility) == (1, 3, 1)
