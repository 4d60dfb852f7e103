"""A method's curves as they arrive, each thinned by itself."""

import math
from collections import defaultdict
from dataclasses import dataclass, field

from study.search.records import BOUNDS, CLOCK, MEASURE_NAMES, TIMES

MOST_POINTS = 1000
MOST_NAMES = 200


@dataclass
class _Curve:
    """It keeps every `stride`-th point, and the last. When it is full, the stride doubles."""

    points: list[tuple[int, float]] = field(default_factory=list)
    last: list[tuple[int, float]] = field(default_factory=list)
    stride: int = 1
    seen: int = 0

    def add(self, step: int, value: float) -> None:
        if len(self.points) == MOST_POINTS and self.seen % self.stride == 0:
            self.points = self.points[::2]
            self.stride *= 2
        if self.seen % self.stride == 0:
            self.points.append((step, value))
        self.last = [(step, value)]
        self.seen += 1


class Curves:
    def __init__(self) -> None:
        self._own: dict[str, _Curve] = defaultdict(_Curve)
        self._scored: list[dict[str, float]] = []
        self.last_step = 0
        self.left_out: set[str] = set()

    def add_own(self, step: int, values: dict[str, float]) -> None:
        """Under names that cannot be mistaken for our own measures. A value that is not finite is left out."""
        self.last_step = max(self.last_step, step)
        for name, value in values.items():
            name = (
                f"own/{name}"
                if name in (*MEASURE_NAMES, *BOUNDS, *TIMES) or name.startswith(("own/", "check/"))
                else name
            )
            if name not in self._own and len(self._own) >= MOST_NAMES:
                self.left_out.add(name)
            elif math.isfinite(value):
                self._own[name].add(step, value)

    def add_scores(self, step: int, seconds: float, errors: dict[str, float]) -> None:
        self._scored.append({"step": step, CLOCK: seconds, **errors})

    def points(self) -> list[dict[str, float]]:
        """A point for each step. Another thread may add to the curves meanwhile."""
        by_step: dict[float, dict[str, float]] = defaultdict(dict)
        for name, curve in list(self._own.items()):
            for step, value in [*curve.points, *curve.last]:
                by_step[step][name] = value
        for point in list(self._scored):
            by_step[point["step"]] |= point
        return [point | {"step": step} for step, point in sorted(by_step.items())]
