"""Orchestration and the `fbr` command. The modules are internal; the command line is public."""
