"""Reading the files that `--method` names. They are checked here, and run only by the workers."""

import ast
import hashlib
from pathlib import Path

from fbr_core import baselines
from fbr_core.basics.errors import InputError
from fbr_core.basics.files import local_path
from study.execution.job import UsersMethod
from study.search.plan import SHIPPED

MAX_BYTES = 2**20
SIGNATURE = "train(problem, seed, options)"


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            source = file.read(MAX_BYTES + 1)
        if len(source) > MAX_BYTES:
            raise InputError(f"{path} is larger than 1 MiB, the limit for a method")
        tree = ast.parse(source, str(path))
    except OSError as error:
        raise InputError(f"cannot read the method {path}: {error.strerror}") from None
    except SyntaxError as error:
        raise InputError(
            f"{path} is not valid Python: {error.msg}{f', on line {error.lineno}' if error.lineno else ''}"
        ) from None
    names = {getattr(node, key, None) for node in ast.walk(tree) for key in ("name", "asname", "id")}
    if not names & {"train", "*"}:
        raise InputError(f"{path} must define a function {SIGNATURE}")
    return source


def read_method(path: Path) -> UsersMethod:
    return UsersMethod(str(path.absolute()), _read(path), {})


def read_methods(given: list[str] | None) -> dict[str, UsersMethod | None]:
    """None stands for the shipped baseline of that name."""
    methods: dict[str, UsersMethod | None] = {}
    for text in given or []:
        name, equals, file = (part.strip() for part in text.partition("="))
        if not name or name in methods or not (file if equals else name in baselines.FILES):
            raise InputError(
                f"--method needs NAME=FILE.py, as in mine=my_method.py, or a shipped baseline "
                f"({', '.join(baselines.FILES)}), with each name once; got {text!r}"
            )
        methods[name] = read_method(local_path(file)) if file else None
    return methods


def digest_of(method: UsersMethod | None) -> str:
    """A shipped baseline has none, so that a study goes on after a release has changed it."""
    return hashlib.sha256(method.source).hexdigest()[:16] if method else SHIPPED
