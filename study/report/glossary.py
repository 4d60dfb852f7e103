"""The terms of a report, each explained once. A report lists those that it uses."""

import re
from collections.abc import Iterable
from typing import NamedTuple


class Term(NamedTuple):
    name: str
    # How it is recognised in a text, whatever the case.
    pattern: str
    meaning: str


TERMS = (
    Term(
        "DGM", r"\bDGM", "The Deep Galerkin Method trains a network to satisfy the problem's differential inequality."
    ),
    Term(
        "FBR",
        r"\bFBR",
        "Fractional boundary regularisation (Zhao and Zheng, arXiv:2505.19309) adds three penalties to DGM: on the "
        "initial time, on the value at the sides of the domain, and on the slope there. The paper gives each weight 1.",
    ),
    Term(
        "Norms read as means",
        "norms read as|random pairs",
        "The paper leaves open how its penalties are computed: as means over the boundary, as plain integrals, which "
        "weigh far less, or over random pairs of points.",
    ),
    Term("accurate", r"\baccurate\b", "Our own recipe. It builds the payoff into the network, and has no FBR."),
    Term("lsm", r"\blsm\b", "Least-squares Monte Carlo (Longstaff and Schwartz, 2001)."),
    Term("rlsm", r"\brlsm\b", "The same on a random network (Herrera, Krach, Ruyssen and Teichmann, 2021)."),
    Term("dos", r"\bdos\b", "Deep optimal stopping (Becker, Cheridito and Jentzen, 2019)."),
    Term("rdbdp", r"\brdbdp\b", "Reflected deep backward dynamic programming (Huré, Pham and Warin, 2020)."),
    Term("gated", r"\bgated\b", "The network of the original DGM (Sirignano and Spiliopoulos, 2018)."),
    Term("policy", r"\bpolicy\b", "Direct search for the controls along simulated paths (Han and E, 2016)."),
    Term(
        "GCA",
        r"\bGCA",
        "The global closed-form approximation of the stopping boundary (Ma, Xing and Zheng, 2019), as we have "
        "reconstructed it. It is valued by an integral, or by Monte Carlo as in the paper.",
    ),
    Term("Closed-form baseline", "closed-form baseline", "The better of stopping at once and never stopping early."),
    Term(
        "Recipe", r"\brecipe", "A named set of network, sampling and optimiser settings. A verdict holds for its own."
    ),
    Term("Seed", r"\bseed", "The random numbers of one run. Two configurations are compared on the same seeds."),
    Term(
        "Fresh seeds",
        r"\bfresh\b",
        "The best of a search is flattered by luck. So that winner and the fixed configurations are trained again, "
        "on seeds that the search did not use.",
    ),
    Term(
        "Ratio",
        r"\bratio|times the",
        "One error over another, as a geometric mean over the seeds. Below 1 is better. We say better or worse only if "
        "its 95 % interval leaves out 1, which one interval in twenty does by chance.",
    ),
    Term("Judge", r"\bjudge", "A solution that no contestant makes or sees. Errors are measured against it."),
    Term("Regret", r"\bregret", "The share of the value that is lost by following a method's rule and controls."),
    Term("Value error", "value error", "The mean error of the value at time 0, as a share of the value."),
    Term(
        "Slope and curvature",
        "slope|curvature|v_z",
        "The first and second derivatives of the value. In an investment problem they are v_z and v_zz, those of the "
        "dual value, from which wealth and holdings follow.",
    ),
    Term("Control error", "control error|control %", "The error of the controls at time 0, as a share of their size."),
    Term(
        "Holding and holding map",
        "holding",
        "The error of the money held in stocks: at time 0, and as a map over all times and wealth.",
    ),
    Term("Boundary error", "boundary error|boundary %", "How far the boundary at which one stops is misplaced."),
    Term("Bracket", "bracket", "Lower and upper bounds on the value from a network's own residual. We give its width."),
    Term(
        "Lower and upper bound",
        "(lower|upper) bound",
        "What a method's rule earns on fresh paths is a lower bound on the value. On fixed dates, its own value gives "
        "an upper bound, by duality. For a cost the two change places. Neither relies on the judge.",
    ),
    Term(
        "Wealth check and control check",
        "(wealth|control) check",
        "Does following a model earn what it claims? The wealth check reads wealth off the model, and the control "
        "check follows its decisions. As printed means by the paper's own protocol, which looks a step ahead.",
    ),
    Term("Flag", "flagged|flags", "A sign that a run was not on equal terms. Flags catch mistakes, and not fraud."),
)


def terms_in(texts: Iterable[str]) -> list[Term]:
    text = " ".join(texts)
    return [term for term in TERMS if re.search(term.pattern, text, re.IGNORECASE)]
