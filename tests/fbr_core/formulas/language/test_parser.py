import ast
import math
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fbr_core import InputError
from fbr_core.formulas.language.parser import CALLS, MAX_DEPTH, MAX_LENGTH, Vocabulary, parse
from fbr_core.formulas.language.tree import TIME, evaluate, number, state

NAMES = {
    "x": state(0),
    "S": state(1, 3),
    "w": number([1, 2, 3]),
    "pair": number([1, 2]),
    "lambda": number(4),
    "\N{GREEK SMALL LETTER KAPPA}": number(5),
    "t": TIME,
}
POINT = np.array([[2.0], [3.0], [4.0], [5.0]])


def value(text, names=NAMES):
    return evaluate(parse(text, Vocabulary(names)), 0.5, POINT)[..., 0].tolist()


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("-x^2", -4),
        ("x^3^2", 512),
        ("x ** -1", 0.5),
        ("8 / x / 4 * 3", 3),
        ("1 - x - 3 + t", -3.5),
        ("lambda * \N{GREEK SMALL LETTER KAPPA}", 20),
        ("ln(e) + cos(pi)", 0),
        ("1e-1 + .5 + 5%", 0.65),
        ("max(S) + min(S, 4)[2] + min(x, 1, 3)", 10),
        ("sum(w * S) + mean(S) + prod(S)", 90),
        ("sum(w * S) / sum(w) + mean(w) + max(w) + prod(w) + w[1]", 26 / 6 + 13),
        ("abs(x - S)", [1, 2, 3]),
        ("3 \N{MINUS SIGN} x \N{MULTIPLICATION SIGN} 2", -1),
    ],
)
def test_a_formula_means_what_it_does_in_mathematics(text, right):
    assert value(text) == pytest.approx(right)


def test_the_users_names_come_before_pi_and_e():
    assert value("pi + e", {"pi": number(3)}) == pytest.approx(3 + math.e)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 + lamda", r"unknown name 'lamda'; the nearest valid name is 'lambda' \(at character 5"),
        ("sqr(x)", "unknown function 'sqr'; the nearest valid name is 'sqrt'"),
        ("2S", r"operator is missing before 'S'.*character 2"),
        ("x(t)", "x is no function; write x alone"),
        ("x if x > 1 else 0", "write a condition as if"),
        (r"\frac{x}{2}", "LaTeX"),
        ("x_T", "write x alone"),
        ("x - $100", "no sign of its currency"),
        ("$x^2$", "LaTeX"),
        ("x - 1 000", "no thousands separator"),
        ("log10(x)", "natural logarithm"),
        ("(x - 1)^(+)", "positive part"),
        ("max(x, 0", r"closing '\)' is missing"),
        ("x)", "never opened"),
        ("x +", "ends too early"),
        ("0,5", "decimal point"),
        ("w * pair", "unequal length meet here: 2 and 3"),
        ("S[3]", "from 0 to 2"),
        ("x[0]", "only a vector"),
        ("sum(x)", "takes a vector"),
        ("exp(x, 1)", "takes one argument"),
        ("x + 1 / 0", "not a finite number"),
        ("__import__('os')", "unknown function"),
        ("x.real", "cannot stand here"),
        ("(" * (MAX_DEPTH + 1) + "x" + ")" * (MAX_DEPTH + 1), "levels of nesting"),
        ("-" * 1000 + "x", "levels of nesting"),
        ("x+" * MAX_LENGTH + "x", "the limit is 4,000"),
    ],
    ids=lambda one: one[:20],
)
def test_a_mistake_is_named_and_pointed_at(text, message):
    with pytest.raises(InputError, match=message):
        parse(text, Vocabulary(NAMES))


def test_the_longest_and_the_deepest_formulas_work():
    assert value("x+" * (MAX_LENGTH // 2 - 1) + "x") == MAX_LENGTH
    assert value("abs(" * MAX_DEPTH + "x" + ")" * MAX_DEPTH) == 2


WORDS = [*NAMES, *CALLS, *"+-*/^(),[]0 ", "**", "(", ")", "1.5", "1e999", "\0", "\N{SUPERSCRIPT TWO}"]


@settings(max_examples=400)
@given(st.lists(st.sampled_from(WORDS), max_size=14).map("".join) | st.text(max_size=12))
def test_any_text_gives_a_tree_or_an_input_error(text):
    with suppress(InputError):
        node = parse(text, Vocabulary(NAMES))
        assert evaluate(node, 0.5, POINT).shape == ((node.size, 1) if node.size else (1,))


def _joined(parts):
    pairs = st.tuples(parts, st.sampled_from(["+", "-", "*", "/", " * -"]), parts).map("".join)
    return pairs | pairs.map("({})".format) | parts.map("tanh({})**2".format) | parts.map("max({}, t)".format)


@settings(max_examples=150)
@given(st.recursive(st.sampled_from(["x", "t", "1.25", "3.5"]), _joined, max_leaves=10))
def test_precedence_is_that_of_python(text):
    with suppress(ZeroDivisionError):
        right = eval(text, {"x": 2.0, "t": 0.5, "tanh": math.tanh})
        assert value(text) == pytest.approx(right, rel=1e-9, abs=1e-9)


def test_no_source_of_the_package_runs_text_as_code():
    for path in (Path(__file__).parents[4] / "fbr_core").rglob("*.py"):
        names = {node.id for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Name)}
        assert not names & {"eval", "exec", "compile", "sympify", "__import__"}, path
