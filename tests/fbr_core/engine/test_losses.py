from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.integrate import dblquad, quad

from fbr_core.api import start_training
from fbr_core.engine.blocks import residual_vector
from fbr_core.engine.fractional import gauss_nodes, seminorm_factor
from fbr_core.recipes import resolve
from tests.peers.autograd_peer import derivatives, plain_network

L, KAPPA, RHO, C_Z = 1 / 72, -2.6, 7.2, 1.5


def seminorm(function, exponent, count=16):
    return np.sum((seminorm_factor(count, exponent) @ function(gauss_nodes(count)[0])) ** 2)


@pytest.mark.parametrize("count", [2, 16, 64])
def test_seminorms_of_a_line_and_a_constant(count):
    assert seminorm(lambda t: t, 2.5, count) == pytest.approx(8 / 3, rel=1e-9)
    assert seminorm(lambda t: t, 1.5, count) == pytest.approx(8 / 15, rel=1e-9)
    assert seminorm(np.ones_like, 2.5, count) < 1e-18


def double_integral(function, exponent, length):
    """By adaptive quadrature over the triangle, in the square root of the lag, which removes the singularity."""

    def integrand(start, root):
        return 4 * root * (function(start + root**2) - function(start)) ** 2 / root ** (2 * exponent)

    return dblquad(integrand, 0, length**0.5, 0, lambda root: length - root**2, epsabs=0, epsrel=1e-7)[0]


@pytest.mark.parametrize("exponent", [1.5, 2.5])
def test_the_seminorm_of_a_curve(exponent):
    assert seminorm(lambda t: np.sin(5 * t), exponent) == pytest.approx(
        double_integral(lambda t: np.sin(5 * t), exponent, 1)
    )


def g(z):
    return torch.exp(-z) - torch.exp(z)


def g_z(z):
    return -torch.exp(-z) - torch.exp(z)


def transcribed_terms(f, interior, initial, uniform, lateral, as_means):
    """The paper's scaled J1 and J2 for power utility, formula by formula."""

    def d(tau, z):
        return (f(tau, z) - g(z)) / (1 + g(z).abs())

    def d_slope(tau, z):
        return (derivatives(f, tau, z)[2] - g_z(z)) / (1 + g_z(z).abs())

    def on_sides(function):
        def side(z):
            return lambda tau: function(*torch.tensor([[tau], [z]], dtype=torch.float64)).item()

        return side(-C_Z), side(C_Z)

    def sigma_norm(function, exponent):
        l2 = sum(quad(lambda tau, side=side: side(tau) ** 2, 0, L)[0] for side in on_sides(function))
        double = sum(double_integral(side, exponent, L) for side in on_sides(function))
        return l2 / (2 * L) + double / L**2 if as_means else l2 + double

    v, v_tau, v_z, v_zz = derivatives(f, *interior)
    inequality = torch.minimum(v_tau - v_zz + KAPPA * v_z + RHO * v, v - g(interior[1])) / (1 + g(interior[1]).abs())
    at_start, _, slope_at_start, _ = derivatives(d, *uniform)
    below, above = on_sides(d_slope)
    across = quad(lambda tau: (above(tau) - below(tau)) ** 2 / (4 * C_Z**2), 0, L)[0]
    return {
        "j1": (inequality.square().mean() + torch.cat([d(*initial), d(*lateral)]).square().mean()).item(),
        "fbr_initial": (at_start**2 + slope_at_start**2).mean().item() * (1 if as_means else 2 * C_Z),
        "fbr_lateral": sigma_norm(d, 2.5),
        "fbr_slope": sigma_norm(d_slope, 1.5) + across / (L if as_means else 1),
    }


@pytest.mark.parametrize("norms", ["mean", "integral"])
def test_the_paper_loss_is_the_papers_formulas(norms):
    small = {"network.width": 8, "network.depth": 2, "network.precision": "float64", "loss.norms": norms}
    trainer = start_training(resolve("paper", small), 0)
    trainer.parameters *= 3
    interior, initial, uniform, lateral, *_ = (tuple(block.inputs[0].T) for block in trainer._blocks)
    f = plain_network(trainer.network.layers(trainer.parameters), "mish")
    expected, terms = transcribed_terms(f, interior, initial, uniform, lateral, norms == "mean"), trainer.losses()
    terms["j1"] = terms["interior"] + terms["initial"] + terms["lateral"]
    assert {name: terms[name] for name in expected} == pytest.approx(expected, rel=1e-6)
    assert terms["total"] == pytest.approx(sum(expected.values()), rel=1e-6)


def test_the_paper_recipe_samples_as_printed():
    trainer = start_training(resolve("paper"), 0)
    interior, initial, uniform, lateral, *_ = (block.inputs[0].numpy() for block in trainer._blocks)
    assert len(trainer.parameters) == 3 * 128 + 7 * 129 * 128 + 129
    assert [len(points) for points in (interior, initial, uniform, lateral)] == [5096, 2048, 2048, 2048]
    assert interior.std(axis=0) == pytest.approx([L / 12**0.5, 0.4933], rel=0.04)
    assert (initial[:, 1].std(), uniform[:, 1].std()) == pytest.approx((0.4933, C_Z / 3**0.5), rel=0.05)
    assert np.abs(interior[:, 1]).max() < C_Z and set(lateral[:, 1]) == {-C_Z, C_Z}


FBR = ("fbr_initial", "fbr_lateral", "fbr_slope")


@pytest.mark.parametrize("norms", ["mean", "integral", "pairs"])
@pytest.mark.parametrize("market", [{}, {"problem.T": 4, "problem.mu": 0.15}])
def test_on_equal_terms_each_fbr_term_weighs_against_the_operator_as_in_j2(norms, market):
    def ratios(**options):
        changes = {f"loss.{key}": value for key, value in (dict.fromkeys(FBR, 1) | options).items()}
        trainer = start_training(resolve("quick", changes | market | {"loss.norms": norms}), 0)
        interior, *others = trainer._blocks
        # Far above the payoff, the operator is the active branch of the min, with the balance and without.
        trainer.parameters[-1] += 30
        interior = replace(interior, data=interior.data._replace(source=interior.data.source - 1e3))
        terms = {
            b.name: float(residual_vector([b], trainer.network, trainer.parameters).square().sum())
            for b in (interior, *others)
        }
        return np.array([terms[name] / terms["interior"] for name in FBR])

    papers = ratios(balance=False)
    assert ratios(equal_terms=True) == pytest.approx(papers, rel=1e-9)
    assert ratios(equal_terms=True, balance=False) == pytest.approx(papers, rel=1e-12)
    assert ratios() == pytest.approx(papers / (2 / 9 if market else L) ** 2, rel=1e-9)


@pytest.mark.slow
def test_random_pairs_estimate_the_norms_as_means_on_the_same_points():
    small = {"network.width": 8, "network.depth": 2, "network.precision": "float64", "sampling.lateral": 200_000}

    def trainer(**options):
        made = start_training(resolve("paper", small | {f"loss.{key}": value for key, value in options.items()}), 0)
        made.parameters *= 3
        return made

    exact, pairs, guarded = trainer(), trainer(norms="pairs", pair_guard=0), trainer(norms="pairs")
    assert pairs.losses() == pytest.approx(exact.losses(), rel=0.02)
    assert guarded.losses()["fbr_lateral"] < pairs.losses()["fbr_lateral"]
    assert all(torch.equal(a.inputs, b.inputs) for a, b in zip(exact._blocks[:4], pairs._blocks[:4], strict=True))
