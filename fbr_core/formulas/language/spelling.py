"""Formulas as people type them: letters that look alike, and text that may be read otherwise than it was meant."""

import re
import unicodedata
from collections.abc import Iterable, Iterator

# Cyrillic and Greek letters that no reader can tell from Latin ones, each followed by its twin.
_TWINS = (
    "\u0410A\u0412B\u0415E\u041aK\u041cM\u041dH\u041eO\u0420P\u0421C\u0422T\u0425X\u0405S\u0406I"
    "\u0430a\u0435e\u043eo\u0440p\u0441c\u0443y\u0445x\u0455s\u0456i"
    "\u0391A\u0392B\u0395E\u0396Z\u0397H\u0399I\u039aK\u039cM\u039dN\u039fO\u03a1P\u03a4T\u03a5Y\u03a7X\u03bfo"
)
_AS_LATIN = str.maketrans(_TWINS[::2], _TWINS[1::2])

POSITIVE_PART = "for the positive part, write max(..., 0), as in max(S - K, 0)"
NEGATIVE_PART = "for the negative part of x, write max(-x, 0)"
# Text that is never valid here, and what to say of it.
_FOREIGN = {
    r"^[^$]*\$\s*\d[^$]*$|[\u20ac\u00a3\u00a5]": "write money as a plain number, with no sign of its currency",
    r"(?<![\w.])\d{1,3}[ _'\u2019\u00a0\u202f]\d{3}(?!\d)": "write a number with no thousands separator, as in 1000",
    r"\blog_?(10|2)\s*\(": "log is the natural logarithm; for another base, divide as in log(x) / log(10)",
    r"\u221a": "write a root as sqrt(x)",
    r"\\[A-Za-z(\[,]|\$|[_^]\{": "this looks like LaTeX; write plain text, as in max(K - S, 0) * exp(-r * t) / 2",
    r"\b(else|then|where)\b|\bIF\(|\?.*:": "write a condition as if(S > K, a, b)",
    r"&|\|\||\b(AND|OR|NOT)\b": "join conditions with and, or and not, as in S > 90 and S < 110",
    r"=<|=>|<>": "the comparisons are <, <=, >, >=, == and !=",
    r"\)\s*(\^|\*\*|_)?\+\s*($|[*/),])|[\u207a\u208a]|\)_\+|\^\(\+\)": POSITIVE_PART,
    r"[\u00b2\u00b3\u2074-\u2079]": "write a power with ^, as in S^2",
    r"\b(np|math|numpy|torch)\.": "write a function by its name alone, as in exp(x)",
}


def skeleton(name: str) -> str:
    """The same for names that look the same, as the micro sign and mu do."""
    return "".join(unicodedata.normalize("NFKC", one) if one.isalpha() else one for one in name).translate(_AS_LATIN)


def known_as(name: str, names: Iterable[str]) -> str:
    """The one of `names` that it is, or that it looks like; or else itself."""
    names = list(names)
    return name if name in names else next((one for one in names if skeleton(one) == skeleton(name)), name)


def foreign_syntax(text: str, names: Iterable[str]) -> str | None:
    """Why a formula could not be read, if it is written in another language."""
    own = set(names)
    for pattern, cause in _FOREIGN.items():
        if any(found[0] not in own for found in re.finditer(pattern, text)):
            return cause
    return None


def _bracket_before(text: str, end: int) -> str | None:
    """What the bracket that closes at `end` holds, unless it is that of a function."""
    depth = 0
    for start in range(end, -1, -1):
        depth += (text[start] == ")") - (text[start] == "(")
        if not depth:
            return None if re.search(r"\w\s*$", text[:start]) else text[start + 1 : end]
    return None


def _arguments_around(text: str, place: int) -> str:
    """The arguments of the innermost call that holds `place`, without what their own brackets hold."""
    stack = [""]
    inside = None
    for i, letter in enumerate(text):
        inside = len(stack) if i == place else inside
        if letter == ")" and len(stack) == inside:
            break
        if letter == "(":
            stack.append("")
        elif letter == ")":
            stack.pop()
        else:
            stack[-1] += letter
    return stack[-1]


def _misread_signs(text: str) -> Iterator[str]:
    """A plus or a minus after a bracket, which print uses for the positive or the negative part."""
    for found in re.finditer(r"\)\s*((?:\^|\*\*)\s*([-+]))(?=\s|[-+])", text):
        yield f"{found[1]} is read as a power of what follows it; {POSITIVE_PART if found[2] == '+' else NEGATIVE_PART}"
    for found in re.finditer(r"\)(?:(?P<set_apart>\+\s+[-+])|\+[-+]|\s+\+\s+[-+]\s)", text):
        held = _bracket_before(text, found.start())
        if held is not None and (found["set_apart"] or "-" in held):
            yield f"the + after a bracket is read as a plain plus; {POSITIVE_PART}"


def _misread_commas(text: str) -> Iterator[str]:
    """A comma between digits, where the call would have arguments enough without it."""
    thousands = list(re.finditer(r"(?<![\w.])[1-9]\d{0,2}(,\d{3})+(?!\d)", text))
    for found in thousands or re.finditer(r"(?<![\w.])\d+,\d+(?![\d.])", text):
        arguments = _arguments_around(text, found.start())
        has_a_spare = arguments.count(",") > found[0].count(",")
        # Nobody means to give max or min two plain numbers, or to write a number as 000.
        plain_numbers = sum(one.strip().isdigit() for one in arguments.split(","))
        if (has_a_spare and (thousands or ", " in arguments or plain_numbers > 1)) or re.search(r",0\d", found[0]):
            number = found[0].replace(",", "" if thousands else ".")
            yield f"the comma in {found[0]} separates two arguments; if it is one number, write {number}"


def misreadings(text: str) -> list[str]:
    """Of a valid formula: where it probably does not say what was meant."""
    return list(dict.fromkeys([*_misread_signs(text), *_misread_commas(text)]))
