"""Commands, tables and progress: the only room that prints. Each command imports heavy libraries when it runs."""

from study.cli.program import app, main

__all__ = ["app", "main"]
