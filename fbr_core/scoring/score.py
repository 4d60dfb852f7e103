"""How one answer measures up."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Score:
    """The columns of a study's results.csv that measure an answer. One that this answer cannot have is None.

    Errors are fractions, so 0.01 is 1 %. They are taken against the problem's *judge*, a solution that no method sees.

    Attributes:
        regret: The share of the value that is lost by following the answer's rule and controls from the start.
        lower_bound: What that rule earns on fresh paths. With goal: minimise, that is `upper_bound`.
        upper_bound: On fixed dates, the dual bound from the answer's own value.
        value_error: The mean error of its value at time 0, over the states' ranges.
        slope_error: The same for the first derivatives, if autograd gives them.
        curvature_error: The same for the second derivatives.
        control_error: The same for the controls.
        boundary_error: With one state, how far its exercise boundary lies from the judge's.
        judge_error: The judge's own error. A smaller one is only known to be small.
        answer_seconds: The CPU time in the answer's functions while its regret and its bounds were measured.

    Names that end in `_se` or `_standard_error` give the noise of the simulated paths.
    """

    regret: float | None = None
    regret_standard_error: float | None = None
    lower_bound: float | None = None
    lower_bound_se: float | None = None
    upper_bound: float | None = None
    upper_bound_se: float | None = None
    value_error: float | None = None
    slope_error: float | None = None
    curvature_error: float | None = None
    control_error: float | None = None
    boundary_error: float | None = None
    judge_error: float | None = None
    answer_seconds: float | None = None
