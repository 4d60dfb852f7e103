"""The field's baselines. Each is a method as a user would write one, which `--method NAME` runs with no file.

The defaults in each one's `Options` are the best that a search found; docs/results.md has it. Options that a baseline
does not know are left for the other methods of the study.
"""

from pathlib import Path

from fbr_core.formulas.problem import FormulaProblem

NAMES = ("lsm", "rlsm", "dos", "rdbdp", "gated", "policy")
FILES = {name: Path(__file__).with_name(f"{name}.py") for name in NAMES}


def why_not(name: str, problem: FormulaProblem) -> str | None:
    """Why this baseline cannot take the problem."""
    if name == "policy":
        return None if problem.controls else "policy chooses controls, and this problem has none"
    if problem.controls:
        return f"{name} only decides when to stop, and this problem has controls"
    if problem.shocks and name in ("gated", "rdbdp"):
        return f"{name} gives each state a noise of its own, and this problem has shocks"
    if problem.actions:
        return None if name in ("lsm", "rlsm") else f"{name} only decides when to stop, and this problem has actions"
    if name == "rdbdp" and problem.jumps:
        return "rdbdp hedges with the Brownian motion alone, and this problem has jumps"
    if problem.payoff is None:
        return f"{name} decides when to stop, and in this problem one cannot stop"
    if name == "gated" and problem.bermudan:
        return "gated needs stopping at any time, and this problem has fixed dates"
    return None
