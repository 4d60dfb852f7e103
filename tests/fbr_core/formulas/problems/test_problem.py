import numpy as np
import pytest

import fbr_core
from fbr_core import InputError, Problem
from fbr_core.formulas.problems.walker import Walker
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
        ({"jumps": 1}, "jumps are not modelled"),
        ({"stock": {"barrier": 80}}, "barriers are not modelled"),
        ({"exercise_dates": [0.5]}, "fixed exercise dates are not modelled"),
        ({"controls": {}}, "controls are not modelled"),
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
    motion = known("heston").motion
    start = motion.system.start[:, None].repeat(40_000, axis=1)
    walker = Walker(motion, 0.0, start, np.random.default_rng(0))
    walker.walk(0.25, 30)
    stock, variance = walker.states
    assert stock.mean() == pytest.approx(10 * np.exp(0.025), rel=3e-3) and variance.min() > 0
    assert variance.mean() == pytest.approx(0.16 - 0.0975 * np.exp(-1.25), rel=1e-2)


def test_paths_come_as_near_to_a_bound_as_the_state_does():
    """In the long run this variance is exponential, with the mean 0.05, so it is below 5e-4 one time in a hundred."""
    states = {"v": {"start": 0.05, "drift": "10 * (0.05 - v)", "volatility": "sqrt(v)", "above": 0}}
    motion = Problem(kind="stopping", states=states, payoff="v").motion
    walker = Walker(motion, 0.0, np.full((1, 20_000), 0.05), np.random.default_rng(0))
    walker.walk(0.5, 30)
    variance = walker.states
    assert 0.005 < (variance < 5e-4).mean() < 0.02
