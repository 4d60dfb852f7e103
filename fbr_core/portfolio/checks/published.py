"""Figures as published in Tables 1 to 3 of Zhao and Zheng, arXiv:2505.19309. They are shown, and never used."""

from fbr_core.portfolio.problems.problem import PortfolioProblem
from fbr_core.scoring.interface import Published
from fbr_core.settings import Settings

SOURCE = "Zhao and Zheng, arXiv:2505.19309"
# Each error's mean and spread are in per cent. Training is in seconds on an A100, and a query in milliseconds.
BY_UTILITY = {
    "power": Published(
        SOURCE,
        value={
            "DGM": ["0.547 ± 0.077", "0.648 ± 0.026", "599 ± 11", "22"],
            "FBR-DGM": ["0.263 ± 0.077", "0.407 ± 0.169", "846 ± 5", "21"],
            "GCA": ["2.379", "4.856", "-", "19931"],
        },
        checks={
            "wealth": {"DGM": ["5.258 ± 0.807", "12.100 ± 0.664"], "FBR-DGM": ["2.006 ± 0.427", "8.049 ± 1.126"]},
            "control": {"DGM": ["1.832 ± 0.306", "12.478 ± 0.938"], "FBR-DGM": ["1.044 ± 0.422", "7.684 ± 0.914"]},
        },
    ),
    "non_hara": Published(
        SOURCE,
        value={
            "DGM": ["0.628 ± 0.126", "0.753 ± 0.297", "577 ± 3", "18"],
            "FBR-DGM": ["0.314 ± 0.127", "0.420 ± 0.122", "847 ± 8", "18"],
            "GCA": ["4.051", "7.797", "-", "32551"],
        },
        checks={
            "wealth": {"DGM": ["3.637 ± 1.857", "15.412 ± 4.502"], "FBR-DGM": ["2.776 ± 1.367", "15.723 ± 3.155"]},
            "control": {"DGM": ["1.247 ± 0.443", "15.862 ± 4.865"], "FBR-DGM": ["2.315 ± 0.681", "15.069 ± 3.462"]},
        },
    ),
}


def published_figures(settings: Settings) -> Published | None:
    """None unless this is the paper's Example 1, so that its figures compare."""
    problem = settings.problem
    same_points = settings.wealth_points().tolist() == problem.default_wealth().tolist()
    return BY_UTILITY[problem.utility] if same_points and problem == PortfolioProblem(utility=problem.utility) else None
