"""A function from a script or a notebook as a method. It travels as Ray sends any function, and is never stored."""

import dis
import hashlib
import io
import sys
from collections.abc import Callable
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from fbr_core.basics.errors import InputError
from study.execution.job import UsersMethod
from study.execution.methods.sources import is_installed, own_modules

# What Python itself notes in a class.
_BOOKKEEPING = ("__dict__", "__weakref__", "__firstlineno__", "__slotnames__", "_abc_impl")


def _survey(function: Callable[..., object]) -> tuple[str, set[str]]:
    """A digest of the function and of all that it refers to, and the modules that it takes things from.

    The digest leaves out file names and line numbers, which change each time that a notebook's cell is run.
    """
    from ray import cloudpickle

    modules: set[str] = set()

    class Surveyor(cloudpickle.CloudPickler):
        def reducer_override(self, thing: object) -> Any:
            if isinstance(thing, ModuleType):
                modules.add(thing.__name__)
            elif isinstance(thing, FunctionType | type):
                modules.add(thing.__module__)
            if isinstance(thing, CodeType):
                modules.update(one.argval for one in dis.get_instructions(thing) if one.opname == "IMPORT_NAME")
                constants = [sorted(map(repr, one)) if isinstance(one, frozenset) else one for one in thing.co_consts]
                return tuple, ((thing.co_code, thing.co_names, constants),)
            if isinstance(thing, type) and thing.__module__ == "__main__":
                members = {name: one for name, one in vars(thing).items() if name not in _BOOKKEEPING}
                return tuple, ((thing.__name__, thing.__bases__),), members
            return super().reducer_override(thing)

    content = io.BytesIO()
    Surveyor(content).dump(function)
    return hashlib.sha256(content.getvalue()).hexdigest()[:16], modules


def _home(module: ModuleType) -> Path | None:
    """The folder from which the user's own top-level module was imported."""
    places = list(getattr(module, "__path__", [])) or [getattr(module, "__file__", None)]
    return Path(places[0]).parent if places[0] and not is_installed(Path(places[0])) else None


def method_of_function(name: str, function: Callable[..., object]) -> UsersMethod:
    from ray import cloudpickle

    try:
        content, (fingerprint, used) = cloudpickle.dumps(function), _survey(function)
    except Exception as error:  # Each object has its own way to refuse.
        raise InputError(
            f"the method {name} cannot be sent to a worker ({error}); make such objects inside the function"
        ) from None
    code = getattr(function, "__code__", None)
    tops = {one.partition(".")[0] for one in used if one} - {"__main__"}
    homes = filter(None, (_home(sys.modules[one]) for one in sorted(tops) if one in sys.modules))
    modules = own_modules(tops, [*homes, Path(sys.path[0]).absolute(), Path.cwd()])
    return UsersMethod(code.co_filename if code else name, content, {}, modules, fingerprint)
