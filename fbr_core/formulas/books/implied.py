"""The value of a constant at which each case is worth a quoted price, as an implied volatility is."""

import numpy as np

from fbr_core.basics.arrays import Array, Indices
from fbr_core.formulas.books.pricing import SIZE_OF_ZERO, Book, Changes

# The search looks at these multiples of the constant's stated value, and then at 0 and at their opposites.
MULTIPLES = 2.0 ** np.array([-8, -5, -3, -2, -1, 0, 1, 2, 3, 3.8, 6])
ROUGH_STEPS, MOST_STEPS = 6, 12
# A price says nothing of the constant if moving that by this share changes the value by less than its tolerance.
TELLING = 0.1


class ImpliedSearch:
    """A scan on rough values brackets each root, regula falsi narrows it, and secants on accurate values finish it."""

    def __init__(self, book: Book, changes: Changes, name: str, quotes: Array) -> None:
        self._book, self._changes, self._name, self._quotes = book, changes, name, quotes
        self._scale = book.stated(name) or SIZE_OF_ZERO
        self.found = np.full(len(quotes), np.nan)
        self.message = np.full(len(quotes), "", dtype=object)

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

    def _narrowed(self, rows: Indices, brackets: Array) -> tuple[Array, Array]:
        """The rough roots with the value's slopes there, by the Illinois method."""
        (a, b), (at_a, at_b) = brackets.transpose(1, 2, 0)
        for step in range(ROUGH_STEPS):
            root = (a + b) / 2 if step < 2 else (a * at_b - b * at_a) / (at_b - at_a)
            there = self._rough_misses(rows, root[None])[0]
            crosses = there * at_b < 0
            a, at_a = np.where(crosses, b, a), np.where(crosses, at_b, at_a / (1 + (step >= 2)))
            b, at_b = root, there
        shift = 1e-2 * np.abs(b)
        return b, (self._rough_misses(rows, (b + shift)[None])[0] - at_b) / shift

    def _finish(self, rows: Indices, root: Array, slope: Array) -> None:
        name, last, last_miss = self._name, root, np.full(len(rows), np.nan)
        for _ in range(MOST_STEPS):
            prices = self._book.price(self._cases(rows, root), len(rows))
            miss, allowed = (
                prices.numbers("value") - self._quotes[rows],
                self._book.tolerance * np.abs(self._quotes[rows]),
            )
            slope = np.where(np.abs(miss - last_miss) > 30 * allowed, (miss - last_miss) / (root - last), slope)
            size = np.maximum(np.abs(root), 0.1 * abs(self._scale))
            is_met, is_telling = np.abs(miss) <= 3 * allowed, np.abs(slope) * TELLING * size > allowed
            following = root - np.clip(miss / slope, -size / 2, size / 2)
            self.found[rows[is_met & is_telling]] = following[is_met & is_telling]
            self.message[rows] = np.where(np.isnan(miss), prices.message, f"the search for {name} did not settle")
            self.message[rows[is_met]] = ""
            self.message[rows[is_met & ~is_telling]] = f"many values of {name} give this price, within the tolerance"
            going = ~is_met & np.isfinite(following)
            rows, last, last_miss, root, slope = rows[going], root[going], miss[going], following[going], slope[going]
            if not len(rows):
                return

    def run(self, rows: Indices) -> None:
        with np.errstate(all="ignore"):
            brackets = self._scan(rows)
            if brackets:
                bracketed = np.array(list(brackets))
                self._finish(bracketed, *self._narrowed(bracketed, np.array(list(brackets.values()))))
        # The cause is then most likely in the case itself.
        if len(silent := rows[np.isnan(self.found[rows]) & (self.message[rows] == "")]):
            causes = self._book.price(self._cases(silent, np.full(len(silent), self._scale)), len(silent)).message
            self.message[silent] = np.where(causes == "", f"the search for {self._name} found no value", causes)
