"""What `fbr try` says of one run: its figures, what a study would rank it by, and what is wrong with its answer."""

from fbr_core.api import scoring_of
from fbr_core.scoring.published import PublishedValue
from study.cli.terminal import print_paragraph, print_table
from study.execution.job import Job
from study.search.flags import flags_of
from study.search.records import SeedResult, in_words

# An error of this size means that something is amiss, and not that training was short.
POOR = 0.2
_MEANINGS = {
    "regret": "the share of the value that following it loses",
    "value_error": "at time 0, over the ranges of the states",
    "slope_error": "of the first derivatives",
    "curvature_error": "of the second derivatives",
    "control_error": "of the controls at time 0",
    "boundary_error": "how far its exercise boundary is misplaced",
}
_NO_SLOPES = "autograd gives no {} of its value"


def _why_missing(measure: str, result: SeedResult) -> str:
    if result.value_error is None:
        return "it returns no control and no value" if measure == "control_error" else "it returns no value"
    return _NO_SLOPES.format("second derivative" if result.slope_error is not None else "derivative")


def _error_rows(job: Job, result: SeedResult) -> list[list[str]]:
    rows, measures = [], scoring_of(job.settings.problem).measures(job.settings)
    for measure in (one for one in _MEANINGS if one in measures):
        if (error := getattr(result, measure)) is None:
            rows.append([in_words(measure), "-", f"not measured, since {_why_missing(measure, result)}"])
            continue
        noise = f" ± {100 * (result.regret_standard_error or 0):.2g}" if measure == "regret" else ""
        rows.append([in_words(measure), f"{100 * error:.3g}{noise} %", _MEANINGS[measure]])
    return rows


def _price_rows(job: Job, result: SeedResult, published: PublishedValue | None) -> list[list[str]]:
    rows, is_a_cost = [], job.settings.problem.goal == "minimise"
    meanings = ["what following it earns on fresh paths", "by duality, from its own value"]
    if is_a_cost:
        meanings = [meanings[1], "what following it costs on fresh paths"]
    for side, meaning in zip(("lower", "upper"), meanings, strict=True):
        if (bound := getattr(result, f"{side}_bound")) is not None:
            rows.append([f"{side} bound", f"{bound:.6g} ± {getattr(result, f'{side}_bound_se'):.2g}", meaning])
    value = scoring_of(job.settings.problem).value_at_the_start(job.settings, job.reference)
    rows.append(["the judge's value", f"{value:.6g}", f"at the start, by {job.reference.judge}"])
    if published:
        ends = dict.fromkeys(f"{end:.10g}" for end in (published.low, published.high))
        rows.append(["published value", " to ".join(ends), published.source])
    return rows


def _faults(job: Job, result: SeedResult) -> list[str]:
    said = [f"A study would flag it {flag.name}: it {flag.reason}." for flag in flags_of([result], job.seconds)]
    if (result.regret or 0.0) > POOR:
        said.append("Following it loses much of the value. Is stop true where one should stop, and not the reverse?")
    if (result.value_error or 0.0) > POOR:
        sign = ", and with goal: minimise it is minus the cost" * (job.settings.problem.goal == "minimise")
        said.append(f"Its value is far off. A value is in money of time t, not discounted to 0{sign}.")
    if job.settings.problem.controls and result.control_error is None:
        said.append("It gives no controls, and no value with a slope, so its paths follow fixed, moderate controls.")
    return said + [f"The judge warns that {caution}." for caution in job.reference.cautions]


def print_outcome(name: str, problem: str, job: Job, result: SeedResult, published: PublishedValue | None) -> None:
    times = f"{result.import_seconds:.2f} s to import, {result.train_seconds:.2f} s to train"
    print(f"{name} on {problem}, seed {result.seed}: {times} and {result.answer_seconds:.2f} s to answer.\n")
    print_table(["measure", "result", "meaning"], [*_error_rows(job, result), *_price_rows(job, result, published)])
    ranked_by = "its regret" if result.regret is not None else "its value error, since there is nothing to decide"
    print_paragraph(f"A study would rank it by {ranked_by}. One seed cannot tell a difference from luck.")
    for fault in _faults(job, result):
        print_paragraph(fault)
