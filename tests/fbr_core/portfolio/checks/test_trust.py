from dataclasses import replace

import numpy as np
import pytest

import fbr_core
from fbr_core.portfolio.checks.errors import _answered, inner_value_error, profile, reference_profile, score
from fbr_core.portfolio.checks.residual import ResidualField
from fbr_core.settings import Settings
from tests.markets import CASES, holding_error, random_markets
from tests.marks import first_in_ci
from tests.problems import RETIREMENT


@pytest.mark.slow
def test_a_good_model_passes_with_a_tight_lower_bound(accurate_model):
    result, truth = fbr_core.check(accurate_model), fbr_core.solve().evaluate(0, Settings().wealth_points()).value
    assert not result.warnings and result.convex and result.error_estimate < 1e-5
    bounds = np.array([point.lower_bound for point in result.points]) / truth
    assert all(point.value_low <= right <= point.value_high for point, right in zip(result.points, truth, strict=True))
    assert result.bracket_width < 2e-5
    assert (bounds <= 1 + 1e-12).all() and (bounds > 0.998).all()


def test_a_poor_model_gets_plain_warnings(poor_model):
    warnings = " ".join(fbr_core.check(poor_model).warnings)
    assert "this model is poor" in warnings and "check fails" in warnings


def test_a_dual_that_is_not_convex_is_found(accurate_model):
    bent = type(accurate_model)(
        accurate_model.settings, accurate_model.interval, 3 * accurate_model.parameters, accurate_model.training
    )
    assert not fbr_core.check(bent, paths=0).convex


@pytest.mark.parametrize(
    ("recipe", "changes"),
    [
        ("quick", {"optimiser.steps": 15}),
        ("quick", {"optimiser.steps": 60, "domain.lateral": "payoff"}),
        ("accurate", {"optimiser.steps": 1}),
        ("accurate", {"optimiser.steps": 5, "problem.T": 10, "problem.beta": 0.08}),
        ("accurate", {"optimiser.steps": 20, "network.form": "premium"}),
        ("accurate", {"optimiser.steps": 20, "domain.deviations": 1.5}),
    ],
)
@pytest.mark.slow
def test_the_estimate_is_above_the_true_error_of_unfinished_models(recipe, changes):
    model = fbr_core.train(recipe=recipe, settings=changes)
    query = [[0.0], [model.problem.T / 2]], model.problem.default_wealth()
    points = model.evaluate(*query)
    error = np.abs(points.value / fbr_core.solve(model.problem).evaluate(*query).value - 1)
    estimate = ResidualField(model).value_error(points)
    assert (estimate >= error).all() and estimate.max() < 300 * error.max()


@pytest.mark.slow
@pytest.mark.parametrize("index", first_in_ci(5, range(20)))
def test_the_accurate_recipe_and_its_estimate_on_random_markets(index):
    problem = random_markets(index + 1)[-1]
    query, model = ([[0.0], [problem.T / 2]], problem.default_wealth()), fbr_core.train(problem)
    points, truth = model.evaluate(*query), fbr_core.solve(problem).evaluate(*query)
    error = np.abs(points.value / truth.value - 1)
    assert error.mean() < 2e-5 and holding_error(points, truth).mean() < 0.01 and (points.stop == truth.stop).all()
    assert (ResidualField(model).value_error(points) >= error).all()


def test_the_map_is_blank_just_where_wealth_is_infeasible():
    mapped = profile(fbr_core.solve(), Settings(wealth=(0.96, 1.1)))
    infeasible = np.array(mapped.map_wealth) <= np.exp(-0.05 * (1 - np.array(mapped.map_time)))[:, None]
    assert infeasible.any() and (np.isnan(mapped.map_value) == infeasible).all()


def test_error_measures_on_known_distortions():
    settings = Settings(problem=CASES["power"][0]).replace({"scoring.reference": "fd"})
    reference = reference_profile(settings)
    assert set(score(profile(fbr_core.solve(), settings), reference).values()) == {0}
    distorted = replace(
        reference,
        value=[1.01 * value for value in reference.value],
        holding=[0.8 * holding for holding in reference.holding],
        boundaries=[[1.02 * x for x in row] for row in reference.boundaries],
    )
    errors = score(distorted, reference)
    assert [errors[f"{name}_error"] for name in ("value", "holding", "boundary")] == pytest.approx(
        [0.01, 0.2, np.log(1.02)]
    )
    inverted = score(replace(reference, stops_first=[True] * 10), reference)
    assert inverted["boundary_error"] == pytest.approx(np.log(2 / 1.1))


NEW_MEASURES = ("slope_error", "curvature_error", "holding_map_error")


@pytest.mark.slow
def test_the_derivative_and_map_errors_vanish_on_a_finer_grid_and_fall_with_training():
    settings = Settings()
    reference = reference_profile(settings)
    finer = fbr_core.solve(settings={"reference.fd_nodes": 6000, "reference.fd_steps": 1600})
    models = [fbr_core.train(recipe="quick", settings={"optimiser.steps": steps}) for steps in (15, 40, 100)]
    errors = np.array([[score(profile(one, settings), reference)[m] for m in NEW_MEASURES] for one in (*models, finer)])
    assert (np.diff(errors, axis=0) < 0).all() and errors[-1].max() < 1e-5


def test_a_minimum_on_the_grids_edge_is_scored_as_in_the_paper_and_the_inner_grid_avoids_it():
    settings = Settings().replace({"scoring.transform": "grid"})
    reference, bent = reference_profile(settings), fbr_core.solve()
    true_value = bent._dual_value
    bent._dual_value = lambda tau, z: (at := true_value(tau, z))._replace(value=at.value - 0.5 * (z > 1.495))
    assert (
        inner_value_error(bent, settings, reference)
        < 1e-4
        < 1e-2
        < score(profile(bent, settings), reference)["value_error"]
    )


def test_the_map_error_grows_in_proportion_to_a_boundarys_misplacement():
    reference = reference_profile(Settings())
    moved = (
        replace(reference, boundaries=[[x + shift for x in row] for row in reference.boundaries])
        for shift in (1e-5, 2e-5)
    )
    small, large = (score(one, reference)["holding_map_error"] for one in moved)
    assert large == pytest.approx(2 * small, rel=0.05) and small > 1e-5
    scaled = replace(
        reference,
        **{name: (1.1 * np.array(getattr(reference, name))).tolist() for name in ("map_holding", "slope", "curvature")},
    )
    assert [score(scaled, reference)[name] for name in NEW_MEASURES] == pytest.approx([0.1] * 3)


@pytest.mark.parametrize(
    "changes", [{"optimiser.steps": 20}, {"problem.T": "inf", "problem.lifetime": "inf"}, {"problem.mu": 0.02}]
)
@pytest.mark.slow
def test_a_retirement_model_passes_its_checks(changes):
    model = fbr_core.train(fbr_core.Problem(**RETIREMENT), wealth=[40], settings=changes | {"checks.steps": 200})
    result = fbr_core.check(model, paths=500)
    assert not result.warnings and result.error_estimate < 1e-4
    assert result.points[0].lower_bound <= fbr_core.solve(model.problem).evaluate(0, 40).value


def test_a_map_finds_all_its_points_without_an_answer_at_once(monkeypatch):
    settings = Settings()
    whole = fbr_core.solve(settings.problem)
    narrow, calls = whole.unvetted(), []
    right, evaluate = profile(whole, settings), narrow.evaluate
    narrow.bounds = tuple(np.log(whole.evaluate(0, [1.83, 1.27]).dual))
    monkeypatch.setattr(narrow, "evaluate", lambda *query: calls.append(query) or evaluate(*query))
    wealth = np.array(right.map_wealth)
    inside = np.where((wealth > 1.27) & (wealth < 1.83), right.map_value[0], np.nan)
    assert _answered(narrow, 0.0, wealth)[0] == pytest.approx(inside, nan_ok=True) and len(calls) == 2
