"""A method's code, gathered so that it can travel to any worker. It is read here, and never run."""

import ast
import hashlib
import os
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from pathlib import Path

from fbr_core import baselines
from fbr_core.basics.errors import InputError
from fbr_core.basics.files import local_path
from study.execution.environment import PACKAGES
from study.execution.job import Module, UsersMethod
from study.search.plan import SHIPPED

MAX_BYTES = 2**20
MAX_MODULES = 2000
SIGNATURE = "train(problem, seed, options)"


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            source = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the method {path}: {error.strerror}") from None
    if len(source) > MAX_BYTES:
        raise InputError(f"{path} is larger than 1 MiB, the limit for a method's file")
    return source


def _parsed(path: Path, source: bytes) -> ast.Module:
    try:
        return ast.parse(source, str(path))
    except SyntaxError as error:
        line = f", on line {error.lineno}" if error.lineno else ""
        raise InputError(f"{path} is not valid Python: {error.msg}{line}") from None


def _imported_names(tree: ast.Module) -> Iterator[str]:
    """The top-level modules that it imports anywhere, be it by a statement or by a name in quotes."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("import_module", "__import__")):
            quoted = (one.value for one in ast.walk(node) if isinstance(one, ast.Constant))
            yield from (name.partition(".")[0] for name in quoted if isinstance(name, str))


def is_installed(path: Path) -> bool:
    """Does it belong to Python or to a library, which every worker has?"""
    homes = (Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib"))
    return bool({"site-packages", "dist-packages"} & set(path.parts)) or any(map(path.resolve().is_relative_to, homes))


def _files_of(name: str, folders: list[Path]) -> dict[str, Path]:
    """Of the user's own module or package of this name, by their places below its folder. A package is taken whole."""
    if not name.isidentifier() or name in PACKAGES or name in sys.stdlib_module_names:
        return {}
    for folder in folders:
        if (folder / f"{name}.py").is_file() and not (folder / name / "__init__.py").is_file():
            return {f"{name}.py": folder / f"{name}.py"}
        files = {path.relative_to(folder): path for path in sorted((folder / name).rglob("*.py"))}
        importable = {
            place.as_posix(): path
            for place, path in files.items()
            if all(part.isidentifier() for part in place.with_suffix("").parts)
        }
        if importable:
            return importable
    return {}


def own_modules(names: Iterable[str], folders: Iterable[Path]) -> dict[str, Module]:
    """Those of these modules that lie in the folders or on PYTHONPATH, with all that they import from there."""
    on_the_path = (Path(one).absolute() for one in os.environ.get("PYTHONPATH", "").split(os.pathsep) if one)
    places = [folder for folder in (*folders, *on_the_path) if not is_installed(folder)]
    waiting, seen, found = set(names), set(), {}
    while waiting:
        seen.add(name := waiting.pop())
        for place, path in _files_of(name, places).items():
            found[place] = Module(str(path), _read(path))
            waiting |= set(_imported_names(_parsed(path, found[place].source))) - seen
        if len(found) > MAX_MODULES:
            raise InputError(f"a method may have {MAX_MODULES:,} modules of its own, and {name} takes it past that")
    return dict(sorted(found.items()))


def read_method(path: Path) -> UsersMethod:
    source = _read(path)
    tree = _parsed(path, source)
    names = {getattr(node, key, None) for node in ast.walk(tree) for key in ("name", "asname", "id")}
    if not names & {"train", "*"}:
        raise InputError(f"{path} must define a function {SIGNATURE}")
    is_shipped = path in baselines.FILES.values()
    modules = {} if is_shipped else own_modules(_imported_names(tree), [path.absolute().parent])
    return UsersMethod(str(path.absolute()), source, {}, modules)


def read_methods(given: list[str] | None) -> dict[str, UsersMethod | str]:
    """From the values of `--method`. A shipped baseline is given by its name."""
    methods: dict[str, UsersMethod | str] = {}
    for text in given or []:
        name, equals, file = (part.strip() for part in text.partition("="))
        if not name or name in methods or not (file if equals else name in baselines.FILES):
            raise InputError(
                f"--method needs NAME=FILE.py, as in mine=my_method.py, or a shipped baseline "
                f"({', '.join(baselines.FILES)}), with each name once; got {text!r}"
            )
        methods[name] = read_method(local_path(file)) if file else name
    return methods


def digest_of(method: UsersMethod | None) -> str:
    """That of its file, and after a +, that of its modules.

    A shipped baseline has none, so that a study goes on after a release has changed it.
    """
    if method is None:
        return SHIPPED
    own = method.fingerprint or hashlib.sha256(method.source).hexdigest()[:16]
    of_modules = hashlib.sha256(repr([(place, one.source) for place, one in method.modules.items()]).encode())
    return f"{own}+{of_modules.hexdigest()[:16]}" if method.modules else own
