"""The value of a constant at which each case is worth a quoted price, as an implied volatility is."""

from collections.abc import Sequence

import numpy as np

from fbr_core.basics.arrays import Array, Indices
from fbr_core.formulas.books.pricing import SIZE_OF_ZERO, Book, Changes, Prices, greek_column

# The search looks at these multiples of the constant's stated value, and then at 0 and at their opposites.
MULTIPLES = 2.0 ** np.array([-8, -5, -3, -2, -1, 0, 1, 2, 3, 3.8, 6])
ROUGH_STEPS, MOST_STEPS = 5, 12
# The first Newton step takes values to this tolerance. The last one moves the constant by less than the second share.
FIRST_TOLERANCE, LAST_STEP = 1e-3, 5e-5
# A price says nothing of the constant if moving that by this share changes the value by less than its tolerance.
TELLING = 0.1


class ImpliedSearch:
    """A scan on rough values brackets each root, regula falsi narrows it, and Newton's method finishes it.

    `found` has the roots, and `prices` the answers there, with these `greeks`.
    """

    def __init__(self, book: Book, changes: Changes, name: str, quotes: Array, greeks: Sequence[str]) -> None:
        self._book, self._changes, self._name, self._quotes = book, changes, name, quotes
        self._scale = book.stated(name) or SIZE_OF_ZERO
        self.found = np.full(len(quotes), np.nan)
        self._greeks = greeks
        self.prices = Prices(len(quotes))
        self.message = self.prices.message

    def _cases(self, rows: Indices, tried: Array) -> dict[str, Array]:
        return {name: column[rows] for name, column in self._changes.items()} | {self._name: tried}

    def _rough_misses(self, rows: Indices, tried: Array) -> Array:
        """`tried` is [points, rows]."""
        every = np.tile(rows, len(tried))
        values = self._book.rough_values(self._cases(every, tried.ravel()), len(every))
        return values.reshape(tried.shape) - self._quotes[rows]

    def _bracket(self, row: int, points: Array, misses: Array) -> Array | None:
        """[2, 2]: two points, and their misses. Without exactly one such pair, the row gets its message."""
        name, quote, known = self._name, self._quotes[row], np.isfinite(misses)
        points, misses = points[known], misses[known]
        changes = np.flatnonzero(np.diff(misses > 0))
        if len(misses) and (np.abs(misses) <= self._book.tolerance * abs(quote)).sum() > 1:
            self.message[row] = f"many values of {name} give {quote:g}, as they do where one stops at once"
        elif len(changes) > 1:
            first, second = points[changes[:2]]
            self.message[row] = f"several values of {name} give {quote:g}: near {first:.3g} and near {second:.3g}"
        elif len(changes):
            return np.array([points[changes[0] : changes[0] + 2], misses[changes[0] : changes[0] + 2]])
        elif len(misses):
            self.message[row] = (
                f"no {name} from {points.min():.3g} to {points.max():.3g} gives {quote:g}: the value runs from "
                f"{quote + misses.min():.6g} to {quote + misses.max():.6g}"
            )
        return None

    def _scan(self, rows: Indices) -> dict[int, Array]:
        points = self._scale * MULTIPLES
        misses = self._rough_misses(rows, points[:, None].repeat(len(rows), axis=1))
        brackets = {row: self._bracket(row, points, own) for row, own in zip(rows.tolist(), misses.T, strict=True)}
        unmet = [i for i, row in enumerate(rows) if self.message[row].startswith("no ")]
        opposite = np.append(-points[::-1], 0.0)
        more = self._rough_misses(rows[unmet], opposite[:, None].repeat(len(unmet), axis=1))
        for i, own in zip(unmet, more.T, strict=True):
            if (np.sign(own) == -np.sign(np.nanmean(misses[:, i]))).any():
                self.message[rows[i]] = ""
                brackets[rows[i]] = self._bracket(rows[i], np.append(opposite, points), np.append(own, misses[:, i]))
        return {row: one for row, one in brackets.items() if one is not None}

    def _narrowed(self, rows: Indices, brackets: Array) -> Array:
        """The rough roots, by the Illinois method."""
        (a, b), (at_a, at_b) = brackets.transpose(1, 2, 0)
        for step in range(ROUGH_STEPS):
            root = (a + b) / 2 if step < 2 else (a * at_b - b * at_a) / (at_b - at_a)
            there = self._rough_misses(rows, root[None])[0]
            crosses = there * at_b < 0
            a, at_a = np.where(crosses, b, a), np.where(crosses, at_b, at_a / (1 + (step >= 2)))
            b, at_b = root, there
        return b

    def _size(self, root: Array) -> Array:
        return np.maximum(np.abs(root), 0.1 * abs(self._scale))

    def _newton_step(self, root: Array, miss: Array, slope: Array) -> Array:
        return np.nan_to_num(np.clip(-miss / slope, -self._size(root) / 2, self._size(root) / 2))

    def _finish(self, rows: Indices, root: Array) -> None:
        book, name, quotes = self._book, self._name, self._quotes
        first = book.price(self._cases(rows, root), len(rows), [name], max(book.tolerance, FIRST_TOLERANCE))
        slope = first.numbers(greek_column(name))
        step, last_miss = self._newton_step(root, first.numbers("value") - quotes[rows], slope), np.nan * root
        for _ in range(MOST_STEPS):
            root = root + step
            prices = book.price(self._cases(rows, root), len(rows), self._greeks)
            miss, allowed = prices.numbers("value") - quotes[rows], book.tolerance * np.abs(quotes[rows])
            slope = np.where(np.abs(miss - last_miss) > 30 * allowed, (miss - last_miss) / step, slope)
            step, size = self._newton_step(root, miss, slope), self._size(root)
            is_met = (np.abs(miss) <= allowed) | (np.abs(miss) < LAST_STEP * size * np.abs(slope))
            done = is_met & (np.abs(slope) * TELLING * size > allowed)
            self.found[rows[done]] = (root + step)[done]
            columns = prices.columns | {"value": prices.numbers("value") + slope * step}
            self.prices.put(rows[done], {key: column[done] for key, column in columns.items()})
            self.message[rows] = np.where(
                done | np.isnan(miss), prices.message, f"the search for {name} did not settle"
            )
            self.message[rows[is_met & ~done]] = f"many values of {name} give this price, within the tolerance"
            going = ~is_met & np.isfinite(miss)
            rows, root, step, slope, last_miss = rows[going], root[going], step[going], slope[going], miss[going]
            if not len(rows):
                return

    def run(self, rows: Indices) -> None:
        with np.errstate(all="ignore"):
            brackets = self._scan(rows)
            if brackets:
                bracketed = np.array(list(brackets))
                self._finish(bracketed, self._narrowed(bracketed, np.array(list(brackets.values()))))
        # The cause is then most likely in the case itself.
        if len(silent := rows[np.isnan(self.found[rows]) & (self.message[rows] == "")]):
            causes = self._book.price(self._cases(silent, np.full(len(silent), self._scale)), len(silent)).message
            self.message[silent] = np.where(causes == "", f"the search for {self._name} found no value", causes)
