"""Texts and names as MLflow takes them. It would cut a long one in silence, or refuse the whole run."""

import hashlib
import re
from collections.abc import Iterable

# The least that servers in use accept for a param, and for a tag.
MAX_PARAM_LENGTH, MAX_TAG_LENGTH = 6000, 5000


MAX_NAME_LENGTH = 200


def fitted(value: object, most: int) -> str:
    """A text that is too long is cut between words, and ends with a digest that still tells two such texts apart."""
    text = str(value)
    if len(text) <= most:
        return text
    digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]
    mark = f" ... [cut from {len(text):,} characters; sha256 {digest}]"
    start = text[: most - len(mark)]
    return (start.rpartition(" ")[0] or start) + mark


def safe_names(names: Iterable[str]) -> dict[str, str]:
    """MLflow wants each to be a plain relative path. One that would then equal an earlier one ends with a digest."""
    chosen: dict[str, str] = {}
    for name in dict.fromkeys(names):
        parts = re.sub(r"[^\w/. -]", "_", name)[:MAX_NAME_LENGTH].split("/")
        safe = "/".join(re.sub(r"^\.\.+", "_", part) for part in parts if part not in ("", "."))
        if not safe.strip() or safe in chosen.values():
            safe += "_" + hashlib.sha256(name.encode(errors="replace")).hexdigest()[:4]
        chosen[name] = safe
    return chosen
