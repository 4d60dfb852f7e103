"""One seed of a user's own method. This is the only place where a user's code runs, and only `--method` leads here."""

import linecache
import random
import re
import sys
import time
import traceback
from dataclasses import asdict
from importlib.util import decode_source
from types import ModuleType
from typing import Any

import numpy as np

from fbr_core.basics.errors import InputError, SolverError
from study.execution.trial import SeedRun, Update, UsersMethod
from study.search.records import MEASURE_NAMES

MOST_CURVE_POINTS = 1000


def _load(method: UsersMethod) -> ModuleType:
    """Afresh for each seed, so that none inherits the state of another."""
    module, text = ModuleType("users_method"), decode_source(method.source)
    module.__file__, sys.modules[module.__name__] = method.path, module
    linecache.cache[method.path] = (len(text), None, text.splitlines(keepends=True), method.path)
    exec(compile(method.source, method.path, "exec"), vars(module))
    return module


def _as_curves(points: list[dict[str, float]]) -> list[dict[str, float]]:
    """Evenly thinned, and under names that MLflow takes and that cannot be mistaken for our own measures."""

    def safe(name: str) -> str:
        return f"own/{name}" if name in MEASURE_NAMES else re.sub(r"[^\w/ -]", "_", name)[:200]

    kept = points[:: -(len(points) // -MOST_CURVE_POINTS) or 1]
    return [{safe(name): value for name, value in point.items()} for point in kept]


class MethodRun(SeedRun):
    """It runs in one piece, with no checkpoint and no model file, so it is checked here too."""

    def _train(self, method: UsersMethod) -> Any:
        import torch

        settings, seed = self._job.settings, self._job.seed
        problem_of, model_of = self._scoring.for_a_users_method(settings)
        problem = problem_of(settings, seed, self._device)
        random.seed(seed)
        np.random.seed(seed)
        torch.manual_seed(seed)
        start = time.monotonic()
        try:
            function = _load(method).train(problem, seed, dict(method.options))
        finally:
            self._seconds, self._curves = time.monotonic() - start, _as_curves(problem.curves)
        torch.set_grad_enabled(True)
        return model_of(settings, function, self._device)

    def _checks(self, model: Any) -> dict[str, Any]:
        try:
            return {
                "corrected": [
                    asdict(self._scoring.simulate(model, "corrected", one)) for one in model.settings.checks.seeds
                ]
            }
        except (SolverError, InputError) as error:
            return {"corrected": [{"error": str(error)}]}

    def advance(self, seconds: float, live: bool = False) -> Update:
        import torch

        assert self._job.method
        precision = torch.get_default_dtype()
        try:
            update = self._scored(model := self._train(self._job.method), "")
            return Update(1.0, result=update.result, detail={"curves": self._curves, "checks": self._checks(model)})
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            own = [i for i, frame in enumerate(frames) if frame.filename == self._job.method.path]
            cause = "".join(traceback.format_exception_only(error)).strip() if own else str(error)
            trace = "".join(
                ["Traceback (most recent call last):\n", *traceback.format_list(frames[min(own, default=0) :]), cause]
            )
            detail = {"curves": self._curves, "traceback": trace * bool(own)}
            return Update(1.0, result=self._result("failed", message=cause[:2000]), detail=detail)
        finally:
            # The worker goes on to other seeds.
            torch.set_default_dtype(precision)
            torch.set_grad_enabled(True)
