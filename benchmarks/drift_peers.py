"""Two usual ways to stop in many dimensions, for a drift that is being learned.

Both get the dual problem, our closed forms and the right marginal value y, so they only have to find v at that y.
"""

import time

import numpy as np
import torch
from torch import Tensor

from fbr_core import PortfolioProblem
from fbr_core.basics.arrays import Array
from fbr_core.portfolio.duals.moving_dual import MovingDual
from fbr_core.portfolio.neural.domain import training_interval
from fbr_core.portfolio.neural.moving_form import MovingForm
from fbr_core.portfolio.neural.path_sampling import PathSampler
from fbr_core.portfolio.problems.learning import Learning
from fbr_core.settings import Settings

POOL, BATCH, WIDTH, RATE = 50_000, 128, 48, 1e-2
DATES = 100


def plain_dgm_values(settings: Settings, wealth: Array, y: Array, seconds: float, seed: int) -> Array:
    """Adam with a decaying rate on min(G[f], f - g), by nested autograd in single precision.

    It gets our points, scaled inputs with |m|^2 among them, the payoff and last date built in, and the balanced min.
    """
    torch.manual_seed(seed)
    form = MovingForm(settings, interval := training_interval(settings))
    dual, problem, drift = form.dual, settings.problem, form.dual.drift
    assert isinstance(drift, Learning)
    tau, z, m = PathSampler(settings, form, interval).interior(np.random.default_rng(seed), POOL)
    assert m is not None
    years, source = dual.years_left(tau), dual.given(m).source(z) * dual.pace
    columns = (years, z, m, drift.lam(dual.time(tau)[:, None]), source, dual.given(m).primal_size(tau, z))
    pool = [torch.tensor(column, dtype=torch.float32) for column in columns]
    layers = [torch.nn.Linear(a, b) for a, b in ((m.shape[1] + 3, WIDTH), (WIDTH, WIDTH), (WIDTH, WIDTH), (WIDTH, 1))]
    network = torch.nn.Sequential(*(part for layer in layers[:-1] for part in (layer, torch.nn.Tanh())), layers[-1])
    sizes, q = (torch.tensor(one, dtype=torch.float32) for one in (np.abs(dual.s * dual.pace), dual.q))

    squares = pool[2].square().sum(dim=1)
    centre, spread = (
        torch.cat([f(pool[1])[None], f(squares)[None], f(pool[2])])
        for f in (lambda x: x.mean(dim=0), lambda x: x.std(dim=0))
    )

    def gap(left: Tensor, z: Tensor, m: Tensor) -> Tensor:
        state = (torch.column_stack([z, m.square().sum(dim=1), m]) - centre) / spread
        inputs = torch.column_stack([2 * (left / problem.T).sqrt() - 1, state[:, :2], 0.1 * state[:, 2:]])
        return left * (torch.exp(z[:, None] * q) @ sizes) * network(inputs)[:, 0]

    optimiser, start, count = torch.optim.Adam(network.parameters(), RATE), time.process_time(), m.shape[1]
    while (done := (time.process_time() - start) / seconds) < 1:
        optimiser.param_groups[0]["lr"] = RATE * 0.01**done
        rows = torch.randint(POOL, (BATCH,))
        # A copy of each point for each source of risk, moved along it by `shift`.
        left, at, state, lam, _, _ = (column[rows].repeat_interleave(count, dim=0) for column in pool)
        own, shift, wait = (
            torch.eye(count).repeat(BATCH, 1),
            torch.zeros(BATCH * count, requires_grad=True),
            torch.zeros(BATCH * count, requires_grad=True),
        )
        moved = (
            at - shift * (own * state).sum(dim=1) + wait * (problem.beta - problem.r - state.square().sum(dim=1) / 2)
        )
        w = gap(left - wait, moved, state + shift[:, None] * own * lam)
        slope, change = torch.autograd.grad(w.sum(), (shift, wait), create_graph=True)
        curvature = torch.autograd.grad(slope.sum(), shift, create_graph=True)[0].view(BATCH, count).sum(dim=1)
        operator = problem.beta * w[::count] - change[::count] - curvature / 2 + pool[4][rows]
        optimiser.zero_grad()
        (torch.minimum(problem.T * operator, w[::count]) / pool[5][rows]).square().mean().backward()
        optimiser.step()
    today = (np.full(len(y), problem.T), np.log(y), np.tile(drift.start, (len(y), 1)))
    found = gap(*(torch.tensor(one, dtype=torch.float32) for one in today)).detach().numpy()
    return dual.payoff(np.full(len(y), dual.L), np.log(y)).value + np.maximum(found, 0) + wealth * y


def _premium(problem: PortfolioProblem, y: Array, paths: int, seed: int) -> Array:
    """E[discounted (g - e) at the stop], with a rule regressed on the same paths. e is the control variate."""
    dual, random, dt = MovingDual(problem), np.random.default_rng(seed), problem.T / DATES
    m, moved, dates = np.tile(dual.m, (paths, 1)), np.zeros(paths), []
    for date in range(1, DATES):
        shock = np.sqrt(dt) * random.standard_normal((paths // 2, m.shape[1]))
        m, change = dual.drift.step((date - 1) * dt, m, dt, np.vstack([shock, -shock]))
        moved = moved + change
        dates.append((moved, np.sum(m * m, axis=1), dual.given(m).gain_factors(np.full(paths, dual.tau(date * dt)))))
    found = []
    for z in np.log(y):
        earned = np.zeros(paths)
        for moved, square, factors in reversed(dates):
            earned *= np.exp(-problem.beta * dt)
            powers = dual.powers(z + moved)
            gain = np.sum(factors * powers, axis=0)
            if len(rows := np.flatnonzero(gain > 0)) > 100:
                a, b = ((x[rows] - x[rows].mean()) / x[rows].std() for x in (np.exp(moved / 3), square))
                basis = np.column_stack([a**i * b**j for i in range(5) for j in range(3) if i + j < 5])
                scaled = earned[rows] / powers[0, rows]
                expected = basis @ np.linalg.solve(basis.T @ basis, basis.T @ scaled) * powers[0, rows]
                earned[rows] = np.where(gain[rows] > expected, gain[rows], earned[rows])
        found.append(np.exp(-problem.beta * dt) * earned.mean())
    return np.array(found)


def least_squares_values(problem: PortfolioProblem, wealth: Array, y: Array, seconds: float, seed: int) -> Array:
    """Longstaff and Schwartz on quarterly dates, with antithetic paths, as many as the time allows."""
    dual, start = MovingDual(problem), time.process_time()
    _premium(problem, y, 2000, seed)
    paths = 2 * int(1000 * seconds / (time.process_time() - start))
    today = np.full(len(y), dual.L), np.log(y)
    return (
        np.maximum(dual.never_stop(*today).value + _premium(problem, y, paths, seed), dual.payoff(*today).value)
        + wealth * y
    )
