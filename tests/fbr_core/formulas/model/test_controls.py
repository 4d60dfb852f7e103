"""The keys of controls and shocks, and the best control at a point."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import fbr_core
from fbr_core import InputError, Problem
from fbr_core.formulas.control.terms import Derivatives
from fbr_core.formulas.simulation.simulator import Simulator
from tests.controls import merton
from tests.formulas import FILES, known

X = {"start": 1, "drift": "a * X", "volatility": "0.2 * X"}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"payoff": "a * X"}, "payoff: the control a cannot stand here"),
        ({"definitions": {"d": "a + 1"}, "terminal": "d * X"}, "terminal: the control a cannot stand here"),
        ({"events": {"e": {"at": 0.5, "pay": "a"}}}, "events.e.pay: the control a cannot"),
        ({"controls": {"a": {"between": [0, "a"]}}}, "the control a cannot stand here"),
        ({"between": [2, 1]}, "controls.a.between: the limits cross: the lowest value, 2, is above the highest, 1"),
        ({"between": [0.9, "X"]}, "the limits cross at X = "),
        ({"between": [0, 1, 2]}, "the lowest and the highest value"),
        ({"controls": {"a": {"between": [0, 1]}, "b": {}}}, "controls.b: no drift, volatility, discount or reward"),
        ({"controls": {"a": {"min": 0}}}, "between: \\[0, 1\\]"),
        ({"controls": {"X": {}}}, "X is both a state and a control"),
        ({"states": {"X": X}, "between": [0, "inf"]}, "there is no best a, since it acts in proportion"),
        ({"states": {"X": X | {"drift": "1.5 - a", "above": 0}}, "between": [2, 4]}, "can cross its bound"),
        ({"shocks": {"W": 1}, "correlation": 0.5}, "shocks or correlation, and not both"),
        ({"shocks": {"W": 1}}, "say which of them moves the state"),
        ({"states": {"X": X | {"volatility": {"W": "X"}}}}, "the problem must list them"),
        ({"shocks": {"W": 1}, "states": {"X": X | {"volatility": {"V": "X"}}}}, "unknown shock 'V'"),
        ({"shocks": {"W": 2}, "states": {"X": X | {"size": 3, "volatility": {"W": "X"}}}}, "a shock of its own size"),
    ],
)
def test_bad_input_gets_its_cause(keys, cause):
    with pytest.raises(InputError, match=cause):
        merton(**keys)


@pytest.mark.parametrize("name", FILES["control"])
def test_a_problem_survives_json(name):
    problem = known(name)
    assert Problem(**json.loads(problem.model_dump_json(), parse_constant=pytest.fail)) == problem


def test_shocks_give_the_covariance_that_they_say():
    problem = known("factors_5")
    system, controls = problem.scheme.system, np.linspace(0.1, 0.5, 5)[:, None]
    loadings = np.block([[controls.T, np.zeros((1, 5))], [-0.1 * np.eye(5), 0.2 * 0.75**0.5 * np.eye(5)]])
    wanted, start = loadings @ loadings.T, system.start[:, None]
    assert system.generator(0.0, start, controls).covariance()[..., 0] == pytest.approx(wanted)
    random = np.random.default_rng(0)
    simulator = Simulator(problem.scheme, 0.0, start.repeat(40_000, 1), random, policy=lambda t, _: controls + 0 * t)
    simulator.step(1e-4)
    assert np.cov(simulator.states) / 1e-4 == pytest.approx(wanted, abs=0.01)


def test_shocks_are_another_way_to_write_a_correlation():
    keys = {"kind": "stopping", "payoff": "max(2 - A - B, 0)", "discount": 0.05}
    coarse = {"reference.fd_nodes": 750, "reference.fd_steps": 100}

    def value(first, second, **more):
        states = {"A": {"start": 1, "volatility": first}, "B": {"start": 1, "volatility": second}}
        return fbr_core.solve(Problem(**keys, states=states, **more), settings=coarse).evaluate().value

    shared = value({"W": "0.2 * A"}, {"W": "-0.18 * B", "V": "0.24 * B"}, shocks={"W": 1, "V": 1})
    assert shared == pytest.approx(value("0.2 * A", "0.3 * B", correlation=-0.6), rel=1e-4)


REWARDS = {
    "apart": "-a^2 - 2 * b^2",
    "tied": "-a^2 - b^2 + 1.8 * a * b",
    "not concave": "a^2 + 3 * a * b - b^2",
    "curved": "log(a + 1.1) - exp(b)",
    "curved and tied": "log(a + b + 3.1) - a^2 - b^4",
    "two peaks": "cos(4 * a) + 0.3 * a - b^2",
    "kinked": "-abs(a - 0.2) - a^2 - max(b, 0) - b^2",
}


@pytest.mark.parametrize("reward", REWARDS.values(), ids=REWARDS)
def test_no_control_beats_the_one_that_is_chosen(reward):
    state = {"start": 1, "drift": "a - 0.5 * b", "volatility": "1 + 0.3 * b"}
    controls = {"a": {"between": [-1, 2]}, "b": {"between": [-2, 1]}}
    scheme = Problem(kind="stopping", states={"X": state}, controls=controls, reward=reward, terminal="X").scheme
    system = scheme.system
    value, slope, bend = np.random.default_rng(0).normal(size=(3, 40))
    best = scheme.hamiltonian.best(np.zeros(40), np.ones((1, 40)), Derivatives(value, slope[None], bend[None, None]))
    lattice = np.reshape(np.meshgrid(np.linspace(-1, 2, 61), np.linspace(-2, 1, 61)), (2, -1))

    def gain(tried, i):
        found = system.generator(0.0, np.ones((1, tried.shape[1])), tried)
        return found.drift[0] * slope[i] + found.volatility[0] ** 2 * bend[i] / 2 + found.reward

    for i in range(40):
        start = lattice[:, gain(lattice, i).argmax()]
        polished = minimize(lambda one, i=i: -gain(one[:, None], i)[0], start, bounds=[(-1, 2), (-2, 1)])
        assert gain(best[:, [i]], i)[0] >= -polished.fun - 2e-4


@given(st.floats(0.01, 100), st.floats(1e-3, 1e6))
def test_spending_has_its_closed_form_in_any_unit(slope, unit):
    state = {"start": unit, "drift": "-c", "volatility": unit}
    keys = {"states": {"X": state}, "controls": {"c": {"between": [0, None]}}, "reward": "2 * sqrt(c)", "terminal": 0}
    hamiltonian = Problem(kind="stopping", **keys).scheme.hamiltonian
    local = Derivatives(np.ones(1), np.full((1, 1), slope / unit**0.5), np.empty((0, 1, 1)))
    assert hamiltonian.best(np.zeros(1), np.full((1, 1), unit), local) == pytest.approx(unit / slope**2, rel=1e-3)


@pytest.mark.parametrize("correlation", [-0.6, 0.6])
def test_the_best_holding_hedges_a_correlated_state(correlation):
    wealth = {"start": 1, "drift": "0.05 * held", "volatility": "0.2 * held"}
    states = {"X": wealth, "Y": {"start": 0, "drift": 0, "volatility": 0.5}}
    keys = {"states": states, "correlation": correlation, "controls": {"held": {}}, "terminal": "-exp(-2 * X + Y)"}
    problem = Problem(kind="stopping", **keys)
    best = problem.scheme.hamiltonian.best_for(problem.system.terminal, np.zeros(1), problem.system.start[:, None])
    assert best == pytest.approx((0.05 + correlation * 0.2 * 0.5) / (2 * 0.2**2), rel=1e-4)
