"""Reading a formula into a tree. A formula is data: no part of it reaches Python's own parser."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple, NoReturn

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.days import DAY, Calendar
from fbr_core.basics.errors import InputError
from fbr_core.basics.schema import nearest_name
from fbr_core.basics.words import so_many
from fbr_core.formulas.language.curves import Curve
from fbr_core.formulas.language.spelling import foreign_syntax, known_as
from fbr_core.formulas.language.tree import FUNCTIONS, Node, apply, element, elements, joined, number

MAX_LENGTH = 4000
MAX_DEPTH = 30
# Once max, min and prod of vectors are written out.
MAX_OPERATIONS = 20_000
NAME = r"[^\W\d]\w*"
OF_VECTORS = ("sum", "mean", "prod")
CALLS = (*FUNCTIONS, "ln", "abs", "max", "min", *OF_VECTORS)
# A file may give these names a meaning of its own.
FREE_CALLS = ("if", "floor", "normcdf")

_NUMBER = r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?( *%)?"
_TOKEN = re.compile(rf"(?P<day>{DAY})|(?P<number>{_NUMBER})|(?P<name>{NAME})|\*\*|[<>=!]=|\S")
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_AS_TYPED = str.maketrans("\N{MINUS SIGN}\N{EN DASH}\N{MULTIPLICATION SIGN}\N{MIDDLE DOT}", "--**")
_HINTS = {
    "=": "a formula is no equation: write its right side alone, or == to compare",
    ",": "a comma only separates arguments; numbers have a decimal point, and no thousands separator",
    "|": "write abs(x) for |x|",
    ")": "this bracket was never opened",
    "": "the formula ends too early",
}


class _Token(NamedTuple):
    """`kind` is `number`, `day`, `name`, or None for a sign."""

    kind: str | None
    text: str
    place: int


def negation(condition: Node) -> Node:
    return apply("if", condition, 0.0, 1.0)


def _compared(sign: str, left: Node, right: Node) -> Node:
    at_least, at_most = apply("at_least", left, right), apply("at_least", right, left)
    equal = at_least * at_most
    by_sign = {"<": negation(at_least), "<=": at_most, ">": negation(at_most), ">=": at_least, "==": equal}
    return by_sign.get(sign) or negation(equal)


class Vocabulary(NamedTuple):
    """What a formula may use. `values_of` gives all that a formula of discrete states can be, and None for another."""

    names: Mapping[str, Node | Curve]
    calendar: Calendar = Calendar()
    values_of: Callable[[Node], Array | None] = lambda _: None


class _Parser:
    def __init__(self, text: str, vocabulary: Vocabulary) -> None:
        self._text = text
        self._names, self._calendar, self._values_of = vocabulary
        self._depth = 0
        self._written_out = 0
        found = _TOKEN.finditer(text.translate(_AS_TYPED))
        self._tokens = [_Token(None, "", len(text)), *[_Token(m.lastgroup, m[0], m.start()) for m in found][::-1]]

    def _fail(self, cause: str, token: _Token) -> NoReturn:
        cause = foreign_syntax(self._text, self._names) or cause
        start, end = max(token.place - 30, 0), token.place + 30
        shown = ("..." if start > 0 else "") + self._text[start:end] + ("..." if end < len(self._text) else "")
        raise InputError(f"{cause} (at character {token.place + 1} of {shown!r})")

    def _take(self, *texts: str) -> _Token | None:
        return self._tokens.pop() if self._tokens[-1].text in texts else None

    def _unexpected(self, closing: str = "") -> NoReturn:
        token = self._tokens[-1]
        if token.kind or token.text == "(":
            self._fail(f"an operator is missing before {token.text[:20]!r}; write a product with *, as in 2 * S", token)
        if closing and not token.text:
            self._fail(f"a closing {closing!r} is missing", token)
        self._fail(_HINTS.get(token.text, f"{token.text!r} cannot stand here"), token)

    @contextmanager
    def _deeper(self, token: _Token) -> Iterator[None]:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            self._fail(f"the formula passes the limit of {MAX_DEPTH} levels of nesting", token)
        yield
        self._depth -= 1

    def _require_one_length(self, parts: list[Node], token: _Token) -> None:
        if len(sizes := sorted({part.size for part in parts} - {0})) > 1:
            self._fail(f"lists of unequal length meet here: {sizes[0]} and {sizes[-1]}", token)

    def _combined(self, op: str, parts: list[Node], token: _Token) -> Node:
        self._require_one_length(parts, token)
        return self._finite(joined(op, parts), token)

    def _finite(self, node: Node, token: _Token) -> Node:
        if node.constant and not np.isfinite(node.value).all():
            self._fail("this part is not a finite number", token)
        return node

    def whole(self) -> Node:
        node = self._either()
        if self._tokens[-1].text:
            self._unexpected()
        return node

    def _choice(self, parts: list[Node], token: _Token) -> Node:
        self._require_one_length(parts, token)
        return apply("if", *parts)

    def _either(self) -> Node:
        node = self._both()
        while word := self._take("or"):
            node = self._choice([node, number(1.0), negation(negation(self._both()))], word)
        return node

    def _both(self) -> Node:
        node = self._comparison()
        while word := self._take("and"):
            node = self._choice([node, negation(negation(self._comparison())), number(0.0)], word)
        return node

    def _comparison(self) -> Node:
        """As in mathematics, a < b < c says that both hold."""
        if "not" not in self._names and (word := self._take("not")):
            with self._deeper(word):
                return negation(self._comparison())
        left = self._sum()
        found: list[Node] = []
        while sign := self._take(*_COMPARISONS):
            right = self._sum()
            self._require_one_length([left, right, *found], sign)
            found.append(_compared(sign.text, left, right))
            left = right
        return joined("mul", found) if found else left

    def _sum(self) -> Node:
        start, parts = self._tokens[-1], [self._product()]
        while sign := self._take("+", "-"):
            parts.append(self._product() if sign.text == "+" else -self._product())
        return self._combined("add", parts, start)

    def _product(self) -> Node:
        start, parts = self._tokens[-1], {"*": [self._signed()], "/": []}
        while sign := self._take("*", "/"):
            parts[sign.text].append(self._signed())
        return self._combined("div", [self._combined("mul", some, start) for some in parts.values() if some], start)

    def _signed(self) -> Node:
        """As in mathematics, -x^2 is -(x^2), and a^b^c is a^(b^c)."""
        if sign := self._take("+", "-"):
            with self._deeper(sign):
                return self._signed() if sign.text == "+" else -self._signed()
        base = self._indexed(self._atom())
        if sign := self._take("^", "**"):
            with self._deeper(sign):
                return self._combined("pow", [base, self._signed()], sign)
        return base

    def _indexed(self, node: Node) -> Node:
        if not (bracket := self._take("[")):
            return node
        if not node.size:
            self._fail("[...] picks an element, and only a vector has elements; group with round brackets", bracket)
        first = self._tokens[-1]
        with self._deeper(bracket):
            index = self._either()
        if not self._take("]"):
            self._unexpected("]")
        values = index.value if index.constant else self._values_of(index) if node.constant else None
        if values is None or index.size or not np.isin(values, np.arange(node.size)).all():
            picks = "; a list of constants also takes a discrete state with such values" * (not index.constant)
            self._fail(f"an element's number is from 0 to {node.size - 1}{picks}", first)
        if index.constant:
            return element(node, int(index.value))
        return apply(Curve((np.arange(-0.5, node.size - 1, dtype=float),), node.value[:, 0], steps=True), index)

    def _arguments(self, bracket: _Token, several: bool) -> list[Node]:
        with self._deeper(bracket):
            args = [self._either()]
            while several and self._take(","):
                args.append(self._either())
        return args if self._take(")") else self._unexpected(")")

    def _atom(self) -> Node:
        if bracket := self._take("("):
            return self._arguments(bracket, several=False)[0]
        if not self._tokens[-1].kind:
            self._unexpected()
        token = self._tokens.pop()
        if token.kind == "day":
            return number(self._calendar.years(token.text))
        if token.kind == "number":
            return self._finite(number(float(token.text.rstrip(" %")) / (100 if "%" in token.text else 1)), token)
        name = token.text if token.text in self._names or token.text in CALLS else known_as(token.text, self._names)
        if isinstance(named := self._names.get(name), Curve):
            return self._look_up(named, token)
        if named:
            if self._tokens[-1].text == "(" and self._tokens[-1].place == token.place + len(token.text):
                self._fail(f"{name} is no function; write {name} alone for its value now, or {name} * (...)", token)
            return named
        if token.text not in (*CALLS, *FREE_CALLS):
            self._unknown(token)
        if not (bracket := self._take("(")):
            self._fail(f"{token.text} is a function; write {token.text}(...)", token)
        return self._finite(self._call(token, self._arguments(bracket, several=True)), token)

    def _look_up(self, curve: Curve, token: _Token) -> Node:
        usage = f"{token.text}({'t, S' if len(curve.places) > 1 else 't'})"
        if not (bracket := self._take("(")):
            self._fail(f"{token.text} is a curve; say where to look it up, as in {usage}", token)
        args = self._arguments(bracket, several=True)
        if len(args) != len(curve.places):
            self._fail(f"this curve takes {so_many(len(curve.places), 'argument')}, as in {usage}", token)
        self._require_one_length(args, token)
        return apply(curve, *args)

    def _unknown(self, token: _Token) -> NoReturn:
        called = self._tokens[-1].text == "("
        kind, valid = ("function", [*CALLS, *FREE_CALLS]) if called else ("name", list(self._names))
        if token.text.endswith(("_t", "_T")) and token.text[:-2] in self._names:
            self._fail(f"write {token.text[:-2]} alone for its value now", token)
        hint = f"the {kind}s are {', '.join(valid[:20])}{', ...' if len(valid) > 20 else ''}"
        if nearest := nearest_name(token.text, valid) or nearest_name(token.text.rstrip("0123456789_"), valid):
            hint = f"the nearest valid name is {nearest!r}"
        self._fail(f"unknown {kind} {token.text[:40]!r}; {hint}", token)

    def _call(self, token: _Token, args: list[Node]) -> Node:
        name, first = token.text, args[0]
        if name == "if":
            if len(args) != 3:
                self._fail("if takes a condition and two values, as in if(S > K, 1, 0)", token)
            return self._choice(args, token)
        if name not in ("max", "min") and len(args) > 1:
            self._fail(f"{name} takes one argument, got {len(args)}; numbers have a decimal point", token)
        if name in ("max", "min", *OF_VECTORS) and len(args) == 1:
            if not first.size:
                wanted = "a vector" if name in OF_VECTORS else "several arguments or a vector"
                self._fail(f"{name} takes {wanted}", token)
            if name in ("sum", "mean"):
                return apply("sum", first) if name == "sum" else apply("sum", first) / first.size
            self._written_out += first.size * len(first.order)
            if self._written_out > MAX_OPERATIONS:
                self._fail(f"written out, the formula passes the limit of {MAX_OPERATIONS:,} operations", token)
            args = elements(first)
        if name == "min":
            return -self._combined("max", [-arg for arg in args], token)
        if name in ("max", "prod"):
            return self._combined("max" if name == "max" else "mul", args, token)
        return apply("max", first, -first) if name == "abs" else apply("log" if name == "ln" else name, first)


def parse(text: str, vocabulary: Vocabulary) -> Node:
    """The user's names come before `pi` and `e`. Raises `InputError`, which points at the place."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}")
    names = vocabulary.names
    usual = {name: number(value) for name, value in (("pi", math.pi), ("e", math.e)) if name not in names}
    return _Parser(text, vocabulary._replace(names={**names, **usual})).whole()
