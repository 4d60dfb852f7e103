"""An American put, priced by the product's tree and by its grid for formulas, so that peers can test them."""

import warnings
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

import fbr_core
from fbr_core.portfolio.reference.tree import roll_back


def grid_value(problem: Any, nodes: int, steps: int) -> float:
    with warnings.catch_warnings(action="ignore"):  # A coarse grid is what was asked for.
        solution: Any = fbr_core.solve(problem, settings={"reference.fd_nodes": nodes, "reference.fd_steps": steps})
    return float(solution.evaluate(0).value)


@dataclass(frozen=True)
class AmericanPut:
    spot: float
    strike: float
    rate: float
    dividend: float
    sigma: float
    maturity: float

    def by_tree(self, steps: int = 2000) -> float:
        """With z = log(S / K) and tau = sigma^2 t / 2, it solves the dual's inequality with g = K (1 - exp(z))."""
        pace, factors = self.sigma**2 / 2, np.tile([1.0, -1.0], (steps + 1, 1))
        market = pace * self.maturity, 1 - (self.rate - self.dividend) / pace, self.rate / pace
        z, powers = np.log(self.spot / self.strike), np.array([0.0, 1.0])
        return self.strike * float(roll_back(z, *market, powers, factors, lambda z: np.maximum(-np.expm1(z), 0))[0][1])

    def by_finite_difference(self, nodes: int = 3000, steps: int = 800) -> float:
        constants = asdict(self)
        stock = {"start": constants.pop("spot"), "drift": "(rate - dividend) * S", "volatility": "sigma * S"}
        keys: dict[str, Any] = {"kind": "stopping", "T": constants.pop("maturity"), "constants": constants}
        keys |= {"states": {"S": stock}, "discount": "rate", "payoff": "max(strike - S, 0)"}
        return grid_value(fbr_core.Problem(**keys), nodes, steps)
