"""A table of cases in, and the table of answers out."""

import math
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from fbr_core.basics.arrays import Array, chunks
from fbr_core.basics.days import day_as_text
from fbr_core.basics.errors import InputError
from fbr_core.basics.progress import report
from fbr_core.basics.schema import brief, unknown_name
from fbr_core.formulas.books.implied import ImpliedSearch
from fbr_core.formulas.books.pricing import CASES_AT_A_TIME, Book, greek_column
from fbr_core.formulas.language.spelling import known_as
from fbr_core.formulas.model.keys import last_date
from fbr_core.formulas.model.values import amount
from fbr_core.formulas.problem import FormulaProblem
from fbr_core.formulas.results.points import TAKEN

MAX_CASES = 2_000_000


def replaceable(problem: FormulaProblem) -> list[str]:
    """The names of the columns that change a case."""
    return [*problem.constants, "T", *problem.states]


def read_constants(problem: FormulaProblem, names: Sequence[str] | str, what: str) -> list[str]:
    """Raises `InputError` unless each is a constant that is one number."""
    found = [known_as(str(name).strip(), problem.constants) for name in ([names] if isinstance(names, str) else names)]
    for name in found:
        if name in problem.states or name == "T":
            raise InputError(f"{what}: {name} is no constant. A state has its slope, and time has time_slope")
        if name not in problem.constants:
            raise InputError(f"{what}: {unknown_name('constant', name, problem.constants)}")
        problem.system.names.number(f"{what}: {name}", name)
    return list(dict.fromkeys(found))


class Cases:
    """`changes` has the numbers of the columns that are `used`. A cell that is none is NaN, and gives a `message`."""

    def __init__(self, problem: FormulaProblem, frame: object) -> None:
        try:
            self.frame = pd.DataFrame(frame)
        except (ValueError, TypeError):
            raise InputError(f"the cases must be a table, such as a DataFrame; got {brief(frame)}") from None
        self._problem, self.count = problem, len(self.frame)
        if self.count > MAX_CASES:
            raise InputError(f"there are {self.count:,} cases, and the limit is {MAX_CASES:,}")
        self.message = np.full(self.count, "", dtype=object)
        names = replaceable(problem)
        titles = [known_as(str(title).strip(), names) for title in self.frame.columns]
        for title in (title for title in titles if titles.count(title) > 1 and title in names):
            raise InputError(f"two columns are called {title}; keep one")
        self._places = {title: i for i, title in enumerate(titles)}
        self.used = [title for title in titles if title in names]
        for title, name in ((title, name) for title in titles for name in names if title.lower() == name.lower()):
            if title not in names and name not in titles:
                warnings.warn(f"the column {title} is not used, since the problem's name is {name}", stacklevel=2)
        self.changes = {name: self.numbers(name) for name in self.used}

    def _number(self, title: str, cell: object) -> float:
        try:
            typed = (last_date if title == "T" else amount)(day_as_text(cell))
        except ValueError as error:
            raise InputError(f"{title}: {error}") from None
        return math.inf if typed == math.inf else self._problem.system.names.number(title, typed)

    def numbers(self, title: str) -> Array:
        """Of a column, in which a cell may be anything that a problem file may have for a number."""
        if (title := known_as(title.strip(), self._places)) not in self._places:
            raise unknown_name("column", title, self._places)
        column = self.frame.iloc[:, self._places[title]]
        if column.dtype.kind in "fiu":
            numbers = column.to_numpy(dtype=float, na_value=np.nan)
            self.message[np.isnan(numbers)] = f"{title} is blank"
            return numbers
        codes, cells = pd.factorize(column)
        found, causes = np.full(len(cells) + 1, np.nan), np.full(len(cells) + 1, f"{title} is blank", dtype=object)
        for i, cell in ((i, cell) for i, cell in enumerate(cells) if str(cell).strip()):
            try:
                found[i] = self._number(title, cell)
            except InputError as error:
                causes[i] = str(error)
        numbers = found[codes]
        self.message[np.isnan(numbers)] = causes[codes[np.isnan(numbers)]]
        return numbers


def _implied(book: Book, cases: Cases, implied: Mapping[str, str], greeks: list[str]) -> tuple[str, ImpliedSearch]:
    if not isinstance(implied, Mapping) or len(implied) > 1:
        raise InputError("implied takes one constant with its column of prices, as in {'sigma': 'mid'}")
    (name,), (column,) = read_constants(book.problem, list(implied), "implied"), implied.values()
    search = ImpliedSearch(book, cases.changes, name, cases.numbers(str(column)), greeks)
    rows = np.flatnonzero(cases.message == "")
    for part in chunks(len(rows), CASES_AT_A_TIME):
        report(f"row {rows[part.start] + 1:,} of {cases.count:,}")
        search.run(rows[part])
    return name, search


def solve_table(book: Book, frame: object, greeks: Sequence[str] | str, implied: Mapping[str, str]) -> pd.DataFrame:
    cases, system = Cases(book.problem, frame), book.problem.system
    greeks = read_constants(book.problem, greeks, "greeks")
    columns: dict[str, object] = {}
    if implied:
        name, search = _implied(book, cases, implied, greeks)
        columns[f"implied_{name}"], prices = search.found, search.prices
    else:
        prices = book.price(cases.changes, cases.count, greeks)
    columns["time"] = np.where(np.isnan(prices.numbers("value")), np.nan, book.time)
    for name in (name for name, one in book.problem.states.items() if name not in cases.used):
        leaf, start = system.names.starts[name]
        if not (leaf.size or isinstance(book.problem.states[name].start, str)):
            columns[f"state {name}" if name in TAKEN else name] = start[0]
    last = [*sorted(key for key in prices.columns if key.startswith("boundary")), *map(greek_column, greeks)]
    first = dict.fromkeys(["value", *(key for key in prices.columns if key not in (*last, "error_estimate"))])
    for key in (*first, *last, "error_estimate"):
        columns[key] = prices.columns[key] if key in prices.columns else prices.numbers(key)
    columns["stop"] = pd.array(prices.columns.get("stop", [None] * cases.count), dtype="boolean")
    columns["message"] = np.where(cases.message == "", prices.message, cases.message)
    given = cases.frame.rename(columns={title: f"input {title}" for title in cases.frame.columns if title in columns})
    return pd.concat([given, pd.DataFrame(columns, index=given.index)], axis=1)
