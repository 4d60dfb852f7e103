"""Running a method's code as it was when the study read it, whatever has happened to its files since."""

import linecache
import random
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from importlib.abc import MetaPathFinder, SourceLoader
from importlib.machinery import ModuleSpec
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType

import numpy as np
import torch

from fbr_core.basics.files import write_atomically
from study.execution.job import Module, UsersMethod

MAIN = "users_method"

Train = Callable[[object, int, dict[str, object]], object]


class _Loader(SourceLoader):
    """It keeps no bytecode, which could be out of date. Tracebacks and `__file__` name the user's own file."""

    def __init__(self, module: Module) -> None:
        self._module = module

    def get_filename(self, fullname: str) -> str:
        return self._module.path

    def get_data(self, path: str) -> bytes:
        text = decode_source(self._module.source)
        linecache.cache[self._module.path] = (len(text), None, text.splitlines(keepends=True), self._module.path)
        return self._module.source if path == self._module.path else Path(path).read_bytes()


class _Finder(MetaPathFinder):
    def __init__(self, files: dict[str, Module]) -> None:
        self._files = files

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        place = name.replace(".", "/")
        package, plain = self._files.get(f"{place}/__init__.py"), self._files.get(f"{place}.py")
        if not (module := package or plain):
            return None
        spec = ModuleSpec(name, _Loader(module), origin=module.path, is_package=bool(package))
        spec.has_location = True
        if package:
            spec.submodule_search_locations = [str(Path(package.path).parent)]
        return spec


def _files(method: UsersMethod) -> dict[str, Module]:
    return method.modules | ({} if method.fingerprint else {f"{MAIN}.py": Module(method.path, method.source)})


@contextmanager
def importable(method: UsersMethod, folder: Path) -> Iterator[None]:
    """The copies in `folder` are for the processes that the method spawns, and for folders with no __init__.py."""
    files = _files(method)
    for place, module in files.items():
        write_atomically(folder / place, module.source)
    sys.path.insert(0, str(folder))
    sys.meta_path.insert(0, finder := _Finder(files))
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        sys.meta_path.remove(finder)
        own = {place.removesuffix(".py").partition("/")[0] for place in files}
        for name in [name for name in sys.modules if name.partition(".")[0] in own]:
            del sys.modules[name]


def warm_up(method: UsersMethod, device: str) -> None:
    """Torch imports for a second or two when the first optimiser is made, and a GPU takes as long to start."""
    weight = torch.zeros(1, device=device, requires_grad=True)
    if any(b"optim" in source for source in (method.source, *(one.source for one in method.modules.values()))):
        torch.optim.SGD([weight], lr=1.0).step()
    if method.fingerprint:
        import_module("ray.cloudpickle")


def seed_everything(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)
    torch.manual_seed(seed)


def load(method: UsersMethod) -> Train:
    """This runs the user's code."""
    if method.fingerprint:
        return import_module("ray.cloudpickle").loads(method.source)
    return import_module(MAIN).train


def is_own_file(method: UsersMethod, path: str) -> bool:
    return path == method.path or any(path == one.path for one in method.modules.values())
