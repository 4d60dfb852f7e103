"""A seed's final measures and its row of results, whoever trained it."""

import socket
import time
from typing import Any

from fbr_core.api import scoring_of
from fbr_core.scoring.interface import Errors, Reference
from fbr_core.settings import Settings
from study.execution.environment import code_version
from study.execution.job import Job
from study.search.records import SeedResult


def judged(model: object, settings: Settings, reference: Reference) -> tuple[Errors, dict[str, Any]]:
    """The errors against the judge, and what the report draws. Both are empty if there is no judge."""
    if not reference.profile:
        return {}, {}
    errors, profile = scoring_of(settings.problem).all_errors(model, reference)
    return errors | {"judge_error": reference.error}, {"profile": profile} if profile else {}


def query_seconds(model: object, settings: Settings) -> float:
    start = time.perf_counter()
    count = scoring_of(settings.problem).query(model)
    return (time.perf_counter() - start) / count


def seed_result(job: Job, status: str, device: str, gpus: str, **values: Any) -> SeedResult:
    values |= {"device": device, "gpus": gpus, "node": socket.gethostname(), "code_version": code_version()}
    return SeedResult(job.trial, job.seed, status, **values)
