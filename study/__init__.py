"""Studies from Python: `compare` runs one, `load` opens one, and both give `Results`.

These three names and the `fbr` command are public. The modules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from study.api.functions import compare, load
    from study.api.results import Results

__all__ = ["Results", "compare", "load"]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """They are imported at their first use, which a command and a method's process never come to."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module("study.api.results" if name == "Results" else "study.api.functions"), name)

    def __dir__() -> list[str]:
        return __all__
