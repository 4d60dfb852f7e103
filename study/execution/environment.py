"""Process set-up that must happen before a library is imported, and the code's version."""

import os
import subprocess
from functools import cache
from importlib import import_module, metadata
from pathlib import Path

from fbr_core.basics.source import source_digest

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = ("fbr_core", "search_spaces", "study")


def package_folders() -> list[Path]:
    """On a worker, Ray unpacks each package into a place of its own, so they need not lie side by side."""
    return [Path(import_module(package).__path__[0]) for package in PACKAGES]


@cache
def release() -> str | None:
    try:
        return metadata.version("fbr-dgm")
    except metadata.PackageNotFoundError:
        return None


def set_defaults(variables: dict[str, str]) -> None:
    """Set environment variables that the user has not set."""
    for name, value in variables.items():
        os.environ.setdefault(name, value)


def checkpoint_seconds() -> float:
    """How long training goes on between two checkpoints."""
    return float(os.environ.get("FBR_CHECKPOINT_SECONDS", 30))


def use_threads(count: int) -> None:
    """Torch gets `count` threads. NumPy's BLAS gets one, since two pools that spin on the same cores slow both."""
    import torch
    from threadpoolctl import threadpool_limits

    torch.set_num_threads(count)
    threadpool_limits(1, user_api="blas")


@cache
def code_version() -> str:
    """The release, the git commit in a checkout, and a digest of the source, which also tells edits apart."""
    parts = list(filter(None, [release()]))
    if (ROOT / ".git").exists():
        try:
            command = ["git", "-C", str(ROOT), "rev-parse", "--short", "HEAD"]
            parts.append("git " + subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip())
        except (OSError, subprocess.CalledProcessError):
            pass
    return ", ".join([*parts, f"source {source_digest(package_folders())}"])
