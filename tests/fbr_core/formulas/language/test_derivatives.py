"""A formula's jets, gradient and pieces, against autograd on the same text."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from fbr_core import InputError
from fbr_core.formulas.language.derivatives import Jets
from fbr_core.formulas.language.kinks import gradient, smooth_pieces
from fbr_core.formulas.language.parser import Vocabulary, parse
from fbr_core.formulas.language.tree import TIME, evaluate, number, state

NAMES = {"x": state(0), "S": state(1, 3), "w": number([0.5, 1, 2]), "t": TIME}
RANDOM = np.random.default_rng(0)
STATES, SCALE, DRIFT = RANDOM.uniform(0.5, 1.5, (3, 4, 1))
MIX, NOW = RANDOM.normal(size=(4, 2)), np.array([0.3])
SMOOTH = [
    "sin({})",
    "cos({})",
    "exp(tanh({}))",
    "log(2 + sin({}))",
    "sqrt(1 + ({})**2)",
    "(2 + cos({}))**x",
    "2**-({})",
]


def by_torch(text, point):
    names = {name: getattr(torch, name) for name in ("sin", "cos", "exp", "tanh", "log", "sqrt", "sum", "mean", "prod")}
    names |= {"max": lambda *args: torch.maximum(*args) if args[1:] else args[0].max(), "abs": torch.abs}
    leaves = {"t": point[0], "x": point[1], "S": point[2:], "w": torch.tensor([0.5, 1, 2]).double()}
    return eval(text, names | leaves) + 0 * (point**2).sum()


def texts(functions):
    def grown(parts):
        pairs = st.tuples(parts, st.sampled_from(["({} + {})", "({} * {})", "({} / (2 + sin({})))"]), parts)
        calls = st.tuples(st.sampled_from(functions), parts)
        return pairs.map(lambda one: one[1].format(one[0], one[2])) | calls.map(lambda one: one[0].format(one[1]))

    leaves = st.sampled_from(["x", "t", "S", "(w * S)", "S[1]", "mean(S**2)", "prod(S)", "mean(w)"])
    return st.recursive(leaves, grown, max_leaves=6).map("sum(w * {})".format)


@settings(max_examples=120)
@given(texts([*SMOOTH, "max({}, 0.9 * x)", "abs({} - 1)", "max(S + {})", "sum(S * {})"]))
def test_jets_match_autograd(text):
    point = torch.tensor(np.append(NOW, STATES))
    slope = torch.autograd.functional.jacobian(lambda p: by_torch(text, p), point).numpy()
    bend = torch.autograd.functional.hessian(lambda p: by_torch(text, p), point).numpy()[1:, 1:]
    jet, noise = Jets(NOW, STATES, SCALE, MIX, DRIFT, clock=True).of(parse(text, Vocabulary(NAMES))), SCALE * MIX
    pde = -slope[0] - slope[1:] @ DRIFT[:, 0] - np.trace(noise.T @ bend @ noise)
    right = [float(by_torch(text, point)), *slope[1:] @ noise, pde]
    assert [*jet.value, *jet.slope[:, 0], *jet.pde] == pytest.approx(right, rel=1e-8, abs=1e-9)


@settings(max_examples=60)
@given(texts([*SMOOTH, "sum(S * {})"]))
def test_the_gradient_as_formulas_matches_autograd(text):
    right = torch.autograd.functional.jacobian(lambda p: by_torch(text, p), torch.tensor(np.append(NOW, STATES)))
    found = np.zeros((4, 1))
    for leaf, slope in gradient(parse(text, Vocabulary(NAMES))):
        assert slope.size in (0, leaf.size)
        found[leaf.rows] += evaluate(slope, NOW, STATES)
    assert found[:, 0] == pytest.approx(right.numpy()[1:], rel=1e-8, abs=1e-9)


def probe(node):
    return evaluate(node, 0.3, np.random.default_rng(1).uniform(0.5, 1.5, (4, 200)))


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("x * t", 1),
        ("abs(x - 1)", 2),
        ("max(max(S) - 1, 0)", 4),
        ("max(1 - min(S), 0)", 4),
        ("-3 * min(x, 2 - x)", 2),
        ("exp(-t) * (max(x - 1, 0) + max(0.8 - x, 0))", 4),
        ("max(x - 1, 0)^2", 1),
    ],
)
def test_a_payoff_is_the_largest_of_its_pieces(text, count):
    node = parse(text, Vocabulary(NAMES))
    pieces = smooth_pieces(node, probe)
    assert len(pieces) == count and np.max(list(map(probe, pieces)), axis=0) == pytest.approx(probe(node))


def test_a_cap_has_no_such_pieces():
    with pytest.raises(InputError, match="as a cap does"):
        smooth_pieces(parse("min(max(x - 1, 0), 0.2)", Vocabulary(NAMES)), probe)
