"""Reading YAML as people save it.

Every scalar stays text until a schema types it, so YAML 1.1 cannot misread `1e-3`, `010`, `1:30` or `no`.
"""

import re
import warnings
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from fbr_core.basics.errors import InputError
from fbr_core.basics.text import Text, naming, read_bytes

# Room for the correlations of the most stocks that a problem may have.
MAX_BYTES = 8 * 2**20
MAX_VALUES = 300_000
MAX_DEPTH = 16
MAX_ALIASES = 200
# The loader in C is thirty times as fast. Some builds of PyYAML lack it.
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


_PLAIN_NUMBERS = "write a point for a decimal comma, and no thousands separator"


def _decode(content: bytes, path: str | Path) -> str:
    decoded = Text(content)
    text, guessed = decoded.whole(), decoded.guessed
    # Keys and numbers are ASCII in every legacy code page, so a wrong guess can only change names and comments.
    if guessed and not re.sub("#.*", "", text).isascii():
        warnings.warn(f"{path} is not UTF-8, so its names were read as Windows-1252", UnicodeWarning, stacklevel=2)
    # PyYAML refuses every tab, but only those that indent a line are ambiguous.
    return re.sub(r"(?<=\S) *\t[ \t]*|^[ \t]+(?=[\r\n]|\Z)", " ", text, flags=re.MULTILINE)


def _require_small(text: str) -> None:
    """Before any of it is built."""
    depth = aliases = values = 0
    for event in yaml.parse(text, _LOADER):
        if (values := values + isinstance(event, yaml.NodeEvent)) > MAX_VALUES:
            raise InputError(f"it passes the limit of {MAX_VALUES:,} keys and values")
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        aliases += isinstance(event, yaml.AliasEvent)
        if depth > MAX_DEPTH or aliases > MAX_ALIASES:
            raise InputError(f"it passes the limit of {MAX_DEPTH} levels of nesting or {MAX_ALIASES} aliases")


def _require_plain_commas(items: list[yaml.Node], line: int) -> None:
    """Refuse [1,5, 2,5], where some commas are decimal marks."""
    numbers = [pair for pair in pairwise(items) if all(str(node.value).lstrip("-").isdigit() for node in pair)]
    if len({after.start_mark.index - before.end_mark.index == 1 for before, after in numbers}) > 1:
        raise InputError(f"line {line}: this list seems to use decimal commas; write points, as in [1.5, 2.5]")


def _require_whole_formulas(before: dict[str, object], line: int) -> None:
    for key, value in before.items():
        if isinstance(value, str) and value.count("(") > value.count(")"):
            raise InputError(
                f"line {line}: inside braces, a comma has cut the formula of {key} after {value[-40:]!r}; "
                "put the formula in quotes"
            )


class _Builder:
    def __init__(self) -> None:
        self._values = 0

    def build(self, node: yaml.Node, depth: int = 0) -> Any:
        self._values += 1
        if depth > MAX_DEPTH or self._values > MAX_VALUES:
            raise InputError(f"with its aliases, it passes the limit of {MAX_DEPTH} levels or {MAX_VALUES} values")
        if isinstance(node, yaml.ScalarNode):
            return node.value
        if isinstance(node, yaml.SequenceNode):
            if node.flow_style:
                _require_plain_commas(node.value, node.start_mark.line + 1)
            return [self.build(item, depth + 1) for item in node.value]
        own: dict[str, Any] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"line {key.start_mark.line + 1}: a key must be a plain name")
            if key.value in own:
                raise InputError(f"line {key.start_mark.line + 1}: duplicate key {key.value!r}; keep one")
            if getattr(node, "flow_style", False) and value.value == "":
                _require_whole_formulas(own, key.start_mark.line + 1)
            if getattr(node, "flow_style", False) and key.value[:1].isdigit() and value.value == "":
                raise InputError(f"line {key.start_mark.line + 1}: a number has a comma; {_PLAIN_NUMBERS}")
            own[key.value] = self.build(value, depth + 1)
        merged: list[Any] = own["<<"] if isinstance(own.get("<<"), list) else [own.get("<<")]
        if not all(isinstance(one, dict) for one in merged):
            return own
        del own["<<"]
        # The mapping's own keys win, and then those of the first that it merges.
        inherited = {key: next(one[key] for one in merged if key in one) for one in merged for key in one}
        return inherited | own


def _usual_slip(text: str) -> str | None:
    """Why some text is not YAML, in plainer words than the parser has."""
    slips = {
        r"\s*(```|~~~)": "this is the fence of a Markdown code block; delete the lines with ``` or ~~~",
        r" *\t": "this line is indented with a tab, which YAML does not allow; use spaces",
    }
    for number, line in enumerate(text.split("\n"), 1):
        for pattern, cause in slips.items():
            if re.match(pattern, line):
                return f"line {number}: {cause}"
    return None


def parse(text: str) -> Any:
    """Nested dicts, lists and strings. Raises `InputError` with the line and the cause."""
    try:
        _require_small(text)
        root = yaml.compose(text, _LOADER)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        wrong = text.split("\n")[error.problem_mark.line :][:1] if error.problem_mark else []
        if cause := _usual_slip(text):
            raise InputError(cause) from None
        indexed = any(re.search(r"\{.*\w\[", one) for one in wrong)
        hint = "; inside braces, put a formula with square brackets in quotes" if indexed else ""
        raise InputError(f"{line}not valid YAML: {error.problem}{hint}") from None
    except (yaml.YAMLError, UnicodeError):
        raise InputError("it is not text: it holds control characters") from None
    return None if root is None else _Builder().build(root)


def read_mapping(path: str | Path) -> dict[str, Any]:
    """The file's top-level mapping. Raises `InputError` with the file's name and the cause."""
    content = read_bytes(path, MAX_BYTES)
    with naming(path):
        values = parse(_decode(content, path))
        if not isinstance(values, dict):
            raise InputError("it is empty" if values is None else "expected lines of the form `key: value`")
    return values
