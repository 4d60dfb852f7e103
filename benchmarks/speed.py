"""The hot paths against their peers."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

import fbr_core
from benchmarks.timing import Row, best_times
from fbr_core.api import start_training
from fbr_core.portfolio.checks.simulation import simulate
from fbr_core.portfolio.duals.dual import Dual
from fbr_core.portfolio.neural.model import PortfolioModel as Model
from fbr_core.recipes import resolve
from fbr_core.settings import CheckSettings
from tests.peers import quantlib_peer
from tests.peers.american_put import AmericanPut
from tests.peers.autograd_peer import paper_loss, plain_network
from tests.peers.dispatch import step_operations

PUT = AmericanPut(100, 100, 0.075, 0.05, 0.25, 1)


def training_step() -> Iterator[Row]:
    settings = resolve("paper")
    trainer, unfused = start_training(settings, 0), start_training(settings.replace({"network.kernels": "torch"}), 0)
    blocks, dual = trainer._blocks, Dual(settings.problem)
    layers = [
        (w.clone().requires_grad_(), b.clone().requires_grad_()) for w, b in trainer.network.layers(trainer.parameters)
    ]
    f, optimiser = plain_network(layers, "mish"), torch.optim.Adam([p for layer in layers for p in layer], lr=2e-3)
    torch.testing.assert_close(paper_loss(f, dual, blocks).item(), trainer.losses()["total"], rtol=1e-3, atol=0)

    def nested_step() -> None:
        optimiser.zero_grad()
        paper_loss(f, dual, blocks).backward()
        optimiser.step()

    # A step needs three products a hidden-to-hidden layer, for every stream of every point. Here they run in cache.
    rows = sum(block.inputs.shape[0] * len(block) for block in blocks)
    x, weight, total = torch.randn(3, 512, 128), torch.randn(128, 128), torch.zeros(128, 128)
    kernels = trainer.network.kernels

    def products() -> None:
        for _ in range(round(7 * rows / 1536)):
            kernels.product(x, weight)
            kernels.add_products(x.flatten(0, 1), kernels.product(x, weight.T).flatten(0, 1), total)

    ours, plain, nested, bound = best_times(trainer.step, unfused.step, nested_step, products)
    yield (
        "paper step against nested autograd",
        f"{nested / ours:.1f} times faster ({1e3 * ours:.0f} ms against {1e3 * nested:.0f})",
    )
    yield "the same with network.kernels=torch", f"{nested / plain:.1f} times faster"
    yield "operations that a step dispatches to a GPU", str(step_operations(settings))
    yield "matrix products alone", f"{100 * bound / ours:.0f} % of our step"


def _cheapest(price: Callable[[int, int], float], tolerance: float) -> Callable[[], float]:
    """The fastest of a ladder of grids that meets the tolerance, and still does at the next size."""
    exact, found = quantlib_peer.precise_price(PUT), []
    sizes = [round(25 * 2 ** (k / 2)) for k in range(2, 18)]
    for steps_per_node in (0.25, 1.0, 4.0, 16.0):
        grids = [(n, round(n * steps_per_node)) for n in sizes if n * n * steps_per_node < 2e7]
        met_last = None
        for grid in grids:
            met = abs(price(*grid) / exact - 1) < tolerance
            if met and met_last:
                found.append(partial(price, *met_last))
                break
            met_last = grid if met else None
    return min(found, key=lambda contender: best_times(contender, repeats=2)[0])


def references() -> Iterator[Row]:
    ours, theirs = best_times(partial(PUT.by_tree, 2000), partial(quantlib_peer.crr_price, PUT, 2000))
    yield "btm against QuantLib's CRR tree, 2,000 steps", f"{theirs / ours:.0f} times faster ({1e3 * ours:.2f} ms)"
    for tolerance in (1e-4, 2e-5):
        engines = PUT.by_finite_difference, partial(quantlib_peer.finite_difference_price, PUT)
        ours, theirs = best_times(*(_cheapest(engine, tolerance) for engine in engines), repeats=3)
        yield (
            f"fd against QuantLib's engine, error {tolerance:.0e}",
            f"{theirs / ours:.0f} times faster ({1e3 * ours:.2f} ms)",
        )


def _peak_bytes(function: Callable[[], object]) -> int:
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _tenfold(label: str, small: Callable[[], object], large: Callable[[], object]) -> Row:
    short, long = best_times(small, large, repeats=2)
    memory = " to ".join(f"{_peak_bytes(function) / 2**20:.0f}" for function in (small, large))
    return f"ten times the {label}", f"{long / short:.1f} times the time; peak array memory {memory} MiB"


def queries() -> Iterator[Row]:
    model, tree, random = fbr_core.train(), fbr_core.solve(method="btm"), np.random.default_rng(0)
    time, wealth = random.uniform(0, 1, 10**6), random.uniform(1.1, 2, 10**6)
    scattered = partial(model.evaluate, time[: 10**5], wealth[: 10**5])

    def first_call() -> None:
        Model(model.settings, model.interval, model.parameters, model.training).evaluate(time[: 10**5], wealth[: 10**5])

    one_tree = partial(tree.dual_value, np.array([tree.dual.L]), np.array([0.5]))
    contenders: dict[str, Callable[[], object]] = {
        "at one time": partial(model.evaluate, 0.0, wealth[: 10**5]),
        "at scattered times, first call": first_call,
        "at scattered times, later calls": scattered,
    }
    reference, *times = best_times(one_tree, *contenders.values())
    for label, spent in zip(contenders, times, strict=True):
        yield (
            f"100,000 queries {label}",
            f"{1e5 * reference / spent:.0f} times faster than one tree ({10 * spent:.2f} us each)",
        )
    yield _tenfold("queries (100,000)", scattered, partial(model.evaluate, time, wealth))
    points = model.problem.default_wealth()
    yield _tenfold(
        "paths (1,024)", *(partial(simulate, model, points, CheckSettings(paths=n), 60) for n in (1024, 10_240))
    )
    result = simulate(model, points[:5], CheckSettings(paths=10_000), 60)
    for name, gains in zip(("wealth", "control"), np.divide(result.plain_deviation, result.deviation), strict=True):
        yield f"standard error of the {name} check", f"{gains.min():.0f} to {gains.max():.0f} times below the plain one"
