"""The field's baselines. Each is a method as a user would write one, which `--method NAME` runs with no file."""

from pathlib import Path

from fbr_core.formulas.problems.problem import FormulaProblem

FILES = {name: Path(__file__).with_name(f"{name}.py") for name in ("lsm", "dos", "rdbdp", "gated")}


def why_not(name: str, problem: FormulaProblem) -> str | None:
    """Why this baseline cannot take the problem."""
    if problem.controls:
        return "the baselines only decide when to stop, and this problem has controls"
    if problem.shocks and name in ("gated", "rdbdp"):
        return f"{name} gives each state a noise of its own, and this problem has shocks"
    if problem.payoff is None:
        return "the baselines decide when to stop, and in this problem one cannot stop"
    if name == "gated" and problem.dated:
        return "the gated network needs stopping at any time, and this problem has fixed dates"
    return None
