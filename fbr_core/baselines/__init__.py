"""The field's baselines. Each is a method as a user would write one, which `--method NAME` runs with no file."""

from pathlib import Path

FILES = {name: Path(__file__).with_name(f"{name}.py") for name in ("lsm", "dos", "rdbdp", "gated")}
