"""The value of each case of a book: in the lanes where they meet the tolerance, and else on the adaptive grid."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from fbr_core.basics.arrays import Array, Indices, chunks
from fbr_core.basics.errors import InputError, SolverError
from fbr_core.basics.progress import report
from fbr_core.formulas.books.fast import LaneAnswers, LaneSolver
from fbr_core.formulas.books.lifted import LiftedProblem, at, lift
from fbr_core.formulas.fd.adaptive import EFFORT, FiniteDifferences
from fbr_core.formulas.problem import FormulaProblem
from fbr_core.formulas.results.points import Column
from fbr_core.settings import ReferenceSettings

USUAL_TOLERANCE = 1e-5
# A derivative is a central difference over this share of its constant; or of the second number, if the constant is 0.
BUMP, SIZE_OF_ZERO = 2e-3, 0.05
# The lanes hold so many cases at a time, so that memory does not grow with the book.
CASES_AT_A_TIME = 2048
# By name: the numbers of the constants, T and the states that each case replaces.
Changes = Mapping[str, Array]


def greek_column(name: str) -> str:
    return f"d_value_d_{name}"


@dataclass
class Prices:
    """Columns with an entry for each of `count` cases, which is blank until it is put."""

    count: int
    columns: dict[str, Column] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.message = np.full(self.count, "", dtype=object)

    def put(self, rows: Indices, columns: Mapping[str, Column]) -> None:
        for name, column in columns.items():
            if name not in self.columns:
                is_number = column.dtype.kind == "f"
                self.columns[name] = np.full(self.count, np.nan) if is_number else np.full(self.count, None)
            self.columns[name][rows] = column

    def numbers(self, name: str) -> Array:
        return np.asarray(self.columns.get(name, np.full(self.count, np.nan)), dtype=float)


class Book:
    """Prices a problem's cases at one time. `options` are for the adaptive grid."""

    def __init__(self, problem: FormulaProblem, options: ReferenceSettings, time: float = 0.0) -> None:
        self.problem, self._options, self.time = problem, options, time
        self.tolerance = options.tolerance or USUAL_TOLERANCE
        if not options.tolerance and problem.state_count > 1:
            self.tolerance = EFFORT[2].tolerance
        self._lifted: dict[tuple[tuple[str, ...], float | None], LiftedProblem | None] = {}

    def stated(self, name: str) -> float:
        """The problem's own value of a constant, or of T."""
        return self.problem.system.T if name == "T" else self.problem.system.names.number(name, name)

    def _variants(self, changes: Changes, greeks: Sequence[str]) -> list[dict[str, Array]]:
        """The cases themselves, and then with each of these constants moved down and up."""
        variants = [dict(changes)]
        for name in greeks:
            step = BUMP * np.where(changes[name] == 0, abs(self.stated(name)) or SIZE_OF_ZERO, np.abs(changes[name]))
            variants += [{**changes, name: changes[name] + side * step} for side in (-1, 1)]
        return variants

    def with_constants(self, changes: Changes, names: Sequence[str], count: int) -> dict[str, Array]:
        """With each of these constants among the changes. One that is a formula of others follows them."""
        found = dict(changes)
        varying = [name for name in changes if name not in self.problem.states]
        rows = np.array([np.zeros(count), *(changes[name] for name in varying)])
        for name in (name for name in names if name not in changes):
            found[name] = np.full(count, self.stated(name))
            if isinstance(self.problem.constants[name], str):
                lifted = self.problem.system.names.lifted({one: row for row, one in enumerate(varying, 1)}, None)
                found[name][:] = at(lifted.formula(name, name), 0.0, rows[0], rows)
        return found

    def in_lanes(self, variants: list[dict[str, Array]], count: int, tolerance: float) -> LaneAnswers | None:
        """None if the lanes cannot take this problem."""
        varying = tuple(name for name in variants[0] if name not in self.problem.states)
        longest = float(np.nanmax(variants[0]["T"], initial=1e-6)) if "T" in varying else None
        key = varying, longest if any(one.with_ for one in self.problem.events.values()) else None
        if key not in self._lifted:
            self._lifted[key] = None if self.time else lift(self.problem, *key)
        if (lifted := self._lifted[key]) is None:
            return None
        (state,) = self.problem.states
        cases = np.array([[np.zeros(count), *(one[name] for name in varying)] for one in variants]).swapaxes(0, 1)
        with np.errstate(all="ignore"):
            cases[0] = variants[0][state] if state in variants[0] else at(lifted.start, 0.0, cases[0], cases)
            return LaneSolver(lifted, cases, BUMP).answers(tolerance)

    def _lane_columns(self, found: LaneAnswers) -> dict[str, Column]:
        (name,), system = self.problem.states, self.problem.system
        money = {"value": found.values[0]} | ({"payoff": found.payoff} if system.can_stop else {})
        slopes = {f"slope {name}": found.slope, f"curvature {name}": found.curvature, "time_slope": found.time_slope}
        columns: dict[str, Column] = {key: system.sign * one + 0.0 for key, one in money.items()}
        columns |= {"stop": found.stop} | {key: system.sign * one + 0.0 for key, one in slopes.items()}
        for title, places in zip(("boundary", "boundary 2"), found.boundaries, strict=True):
            columns |= {title: places} if np.isfinite(places).any() else {}
        return columns | {"error_estimate": found.error}

    def _solution(self, case: Mapping[str, float], tolerance: float) -> FiniteDifferences:
        changes: dict[str, object] = {}
        for name, value in case.items():
            if name in self.problem.states:
                changes[f"states.{name}.start"] = value
            else:
                changes[name if name == "T" else f"constants.{name}"] = value
        changes |= {f"states.{name}.range": None for name in self.problem.states}
        problem = FormulaProblem(**self.problem.keys_after(changes))
        for caution in set(problem.cautions()) - set(self.problem.cautions()):
            warnings.warn(caution, stacklevel=2)
        is_usual = tolerance == self.tolerance and not self._options.tolerance
        return FiniteDifferences(problem, self._options if is_usual else self._options.with_tolerance(tolerance))

    def _on_its_own_grid(self, variants: list[dict[str, float]], tolerance: float) -> tuple[dict[str, Column], Array]:
        solution = self._solution(variants[0], tolerance)
        point = solution.evaluate(self.time)
        columns = {key: one for key, one in point.columns().items() if key != "time"}
        columns = {key: one for key, one in columns.items() if key.removeprefix("state ") not in solution.system.labels}
        if self.problem.state_count == 1:
            for i, place in enumerate(solution.boundaries(self.time)):
                columns[f"boundary {i + 1}" if i else "boundary"] = np.array([place])
        columns["error_estimate"] = np.array([solution.last_error])
        if solution.last_error > tolerance:
            warnings.warn(f"its estimated error, {solution.last_error:.1e}, is above the tolerance", stacklevel=2)
        others = (self._solution(one, tolerance).evaluate(self.time).value for one in variants[1:])
        return columns, np.array([point.value, *others])

    def _price_some(self, variants: list[dict[str, Array]], rows: Indices, tolerance: float, prices: Prices) -> Array:
        """Returns the values, [variants, cases]."""
        values, left = np.full((len(variants), len(rows)), np.nan), np.arange(len(rows))
        if found := self.in_lanes(variants, len(rows), tolerance):
            met = found.error <= tolerance
            prices.put(rows[met], {key: one[met] for key, one in self._lane_columns(found).items()})
            values[:, met], left = self.problem.system.sign * found.values[:, met], left[~met]
        for i in left.tolist():
            report(f"row {rows[i] + 1:,} of {prices.count:,}")
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    own = [{name: float(column[i]) for name, column in one.items()} for one in variants]
                    columns, values[:, i] = self._on_its_own_grid(own, tolerance)
                    prices.put(rows[[i]], columns)
                    prices.message[rows[i]] = "; ".join(dict.fromkeys(str(one.message) for one in caught))
                except (InputError, SolverError) as error:
                    prices.message[rows[i]] = str(error)
        return values

    def price(self, changes: Changes, count: int, greeks: Sequence[str] = (), tolerance: float | None = None) -> Prices:
        """A case with a NaN among its changes stays blank."""
        prices, changes = Prices(count), self.with_constants(changes, greeks, count)
        known = np.flatnonzero(~np.isnan([np.zeros(count), *changes.values()]).any(axis=0))
        for part in chunks(len(known), CASES_AT_A_TIME // (1 + 2 * len(greeks)) + 1):
            report(f"row {known[part.start] + 1:,} of {count:,}")
            variants = self._variants({name: column[known[part]] for name, column in changes.items()}, greeks)
            values = self._price_some(variants, known[part], tolerance or self.tolerance, prices)
            for i, name in enumerate(greeks):
                down, up = 2 * i + 1, 2 * i + 2
                slope = (values[up] - values[down]) / (variants[up][name] - variants[down][name])
                prices.put(known[part], {greek_column(name): slope})
        return prices

    def rough_values(self, changes: Changes, count: int) -> Array:
        """To about a per cent, for a search. NaN where there is none."""
        values = np.full(count, np.nan)
        for part in chunks(count, CASES_AT_A_TIME):
            own, size = {name: column[part] for name, column in changes.items()}, part.stop - part.start
            if found := self.in_lanes([own], size, np.inf):
                values[part] = self.problem.system.sign * found.values[0]
            else:
                values[part] = self.price(own, size, tolerance=1e-2).numbers("value")
        return values
