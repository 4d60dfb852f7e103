"""The training loop. It sees the problem and the settings, and never a reference solution."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fbr_core.basics.arrays import chunks
from fbr_core.basics.errors import SolverError
from fbr_core.basics.inputs import as_count
from fbr_core.engine.blocks import Block, loss_terms
from fbr_core.engine.devices import free_gpu_bytes, usable_device
from fbr_core.engine.footprint import require_room
from fbr_core.engine.losses import Loss, with_huber_weights
from fbr_core.engine.model_file import TrainingRecord
from fbr_core.engine.network import Network
from fbr_core.engine.optimisers import DAMPING_TRIES, Adam, GaussNewton
from fbr_core.engine.task import Task, Turn
from fbr_core.settings import OptimiserSettings

# Candidates are judged in chunks of so many numbers for each input, so that many states need little memory.
CANDIDATE_STREAMS = 2**16
# A sweep has narrowed the bracket if that is now below this share of the best one so far.
NARROWER = 0.85
# No bracket is this narrow. With it as the aim, the best weights are kept, but training never stops early.
UNREACHABLE = 1e-300


class Trainer:
    """Call `step` until `finished`. Raises `SolverError` when the parameters or the loss stop being finite.

    Points are drawn in rounds, from a generator seeded by (seed, round). So the seed and the step count are the
    whole random state, and a restored trainer ends with the same weights as an unbroken one.

    A model may have several networks, of which each round trains one. `parameters` are that one's. Those that have not
    had a turn yet follow it, so each starts from the one before, and the model is whole at any step.
    """

    def __init__(self, task: Task, seed: int, device: str = "cpu") -> None:
        seed = as_count(seed, "the seed", 0, 2**63 - 1)
        settings = task.settings
        self.task, self.settings, self.seed, self.steps = task, settings, seed, 0
        self.network = Network(settings.network, settings.problem)
        place = usable_device(device, self.network.dtype)
        if task.trains:
            require_room(settings, free_gpu_bytes(place) if place.type == "cuda" else None)
        first = self.network.initial_parameters(np.random.default_rng([seed, 0])).to(place)
        self._weights = first.repeat(settings.problem.network_count, 1)
        self.parameters = self._weights[0]
        self.residual = math.inf
        # Those in which the optimiser found no way down, since training began or was resumed.
        self.idle_steps = 0
        self._loss = Loss(task, place)
        method = Adam if settings.optimiser.method == "adam" else GaussNewton
        self._optimiser = method(settings.optimiser, self.network, self.parameters)
        self._round_start = self.parameters.clone()
        self._average = self.parameters.clone()
        # With `optimiser.bracket`: the weights whose bracket was narrowest, that width, and the sweeps since then.
        self._best = self._weights.flatten().clone()
        self._best_width = torch.tensor(math.inf, dtype=torch.float64)
        self._fruitless = torch.tensor(0)
        self._narrow_enough = torch.tensor(False)
        self._watched_at = 0
        self._blocks: list[Block] = []
        if task.trains:
            self._draw()

    @property
    def stopped_by(self) -> str | None:
        if not self.task.trains:
            return "closed_form"
        # On a short horizon the far field alone may meet the tolerance, with the boundary still misplaced.
        if self.steps >= self.settings.sampling.resample_every and self.residual < self.settings.optimiser.tolerance:
            return "tolerance"
        if self._narrow_enough:
            return "bracket"
        if self.settings.optimiser.bracket > UNREACHABLE and 0 < self.task.patience <= self._fruitless:
            return "plateau"
        return "budget" if self.steps >= self.settings.optimiser.steps else None

    @property
    def bracket_width(self) -> float:
        return float(self._best_width)

    @property
    def holds_a_best(self) -> bool:
        """If so, the last weights have to be measured against it, which takes time."""
        return self._watches and math.isfinite(self.bracket_width)

    @property
    def _turn(self) -> Turn:
        return self.task.turn(self.steps // self.settings.sampling.resample_every)

    @property
    def _watches(self) -> bool:
        return bool(self.settings.optimiser.bracket and self.task.watches)

    @property
    def finished(self) -> bool:
        return self.stopped_by is not None

    @property
    def _averaged_steps(self) -> int:
        options = self.settings.optimiser
        return self.steps - options.steps + math.ceil(options.average * options.steps)

    def reschedule(self, options: OptimiserSettings) -> None:
        """Change what lies ahead. The model gets these settings, so they must also be true of the steps so far."""
        self.settings = self.task.settings = self.settings.model_copy(update={"optimiser": options})
        self._optimiser.options = options
        self._watch_the_end()

    def step(self) -> None:
        moved = self._optimiser.step([block for block in self._blocks if block.weight > 0], self.parameters, self.steps)
        self.idle_steps += not moved
        if (turn := self._turn).sweep == 0:
            self._weights[turn.network + 1 :] = self.parameters
        self.steps += 1
        stepped = self.parameters
        if not self._draws_blindly:
            self._require_finite(stepped)
        if self._averaged_steps > 0:
            self._average.lerp_(self.parameters, 1 / self._averaged_steps)
        new_round = self.steps % self.settings.sampling.resample_every == 0
        if self._watches and new_round and turn.ends_sweep:
            self._keep_if_best()
        self._watch_the_end()
        if new_round:
            self._round_start = self._weights[self._turn.network].clone()
            self._draw()
        if self._draws_blindly:
            self._require_finite(stepped)

    @property
    def _draws_blindly(self) -> bool:
        """Without looking at the weights. A GPU can then work on a step while the host draws the next one's points."""
        settings = self.settings
        looks = settings.sampling.refine or settings.optimiser.tolerance or settings.loss.robust
        return not (looks or self._watches or self.task.draws_by_the_weights)

    def _require_finite(self, parameters: Tensor) -> None:
        """This waits for a GPU."""
        if not torch.isfinite(parameters.sum()):
            raise SolverError(f"training diverged at step {self.steps}; try a lower optimiser.rate or lower weights")

    def _watch_the_end(self) -> None:
        """With no earlier weights to choose and no aim to reach, measuring would decide nothing."""
        decides = self.holds_a_best or self.settings.optimiser.bracket > UNREACHABLE
        if self._watches and self.finished and decides and self._watched_at < self.steps:
            self._keep_if_best()

    def _keep_if_best(self) -> None:
        """The error swings from round to round, so the best one is kept, as judged on paths that training never saw."""
        self._watched_at = self.steps
        model, target = self._model(self._latest), self.settings.optimiser.bracket
        width = self.task.watched_width(model, closely=False)
        narrow_enough = width < target and self.task.watched_width(model, closely=True) < target
        self._fruitless.fill_(0 if width < NARROWER * self.bracket_width else int(self._fruitless) + 1)
        if narrow_enough or width < self.bracket_width:
            self._best.copy_(self._latest)
            self._best_width.fill_(width)
            self._narrow_enough.fill_(narrow_enough)

    def _draw(self) -> None:
        """This round's points. They are fresh, so their residual is also the test against the tolerance."""
        sampling, loss = self.settings.sampling, self._loss
        self.parameters = self._weights[self._turn.network]
        at_the_start = self._weights.clone()
        at_the_start[self._turn.network] = self._round_start
        self.task.begin(self._turn, at_the_start)
        random = np.random.default_rng([self.seed, 1 + self.steps // sampling.resample_every])
        refined = int(sampling.refine * sampling.interior)
        points = self.task.draw(random, sampling.interior * (sampling.candidates if refined else 1))
        layers, count = self.network.layers(self._round_start), len(points.tau)
        if refined or self.settings.optimiser.tolerance:
            parts = (
                loss.interior(points.take(rows))
                for rows in chunks(count, CANDIDATE_STREAMS // (self.settings.problem.followed_states + 2))
            )
            residuals = torch.cat([part.residuals(self.network, layers) * (len(part) / count) ** 0.5 for part in parts])
            self.residual = float(residuals.norm())
            if not math.isfinite(self.residual):
                raise SolverError(f"the residual is not finite at step {self.steps}")
        if refined:
            plain = sampling.interior - refined
            # An exponential race: sampling without replacement, with odds in proportion to the residual.
            odds = residuals[plain:].abs().cpu().numpy() / random.exponential(size=count - plain)
            points = points.take(np.concatenate([np.arange(plain), plain + np.argsort(-odds)[:refined]]))
        interior = loss.interior(points)
        if self.settings.loss.robust:
            interior = with_huber_weights(interior, interior.residuals(self.network, layers))
        self._blocks = [interior, *loss.boundary(random)]

    def warnings(self) -> list[str]:
        if not self.idle_steps:
            return []
        return [
            f"in {self.idle_steps} of {self.steps} steps, Gauss-Newton found no way to lower the loss in "
            f"{DAMPING_TRIES} tries, and stayed where it was. If the model is not yet good enough, raise "
            "optimiser.damping, or use network.precision=float64"
        ]

    def losses(self) -> dict[str, float]:
        """Every term before its weight, those of zero weight too, and their weighted `total`."""
        terms = loss_terms(self._blocks, self.network, self.parameters)
        total = sum(block.weight * terms[block.name] for block in self._blocks)
        if not math.isfinite(total):
            raise SolverError(f"the loss is not finite at step {self.steps}; try a lower optimiser.rate")
        return {**terms, "total": float(total)}

    @property
    def _latest(self) -> Tensor:
        return self._average if self._averaged_steps > 0 else self._weights.flatten()

    def _model(self, weights: Tensor) -> Any:
        record = TrainingRecord(seed=self.seed, steps=self.steps, stopped_by=self.stopped_by or "unfinished")
        return self.task.model(weights.cpu().clone(), record)

    def model(self) -> Any:
        return self._model(self._best if self.holds_a_best else self._latest)

    def _tensors(self) -> dict[str, Tensor]:
        optional = {"average": self._average} if self.settings.optimiser.average else {}
        optional |= (
            {"best": self._best, "best_width": self._best_width, "narrow_enough": self._narrow_enough}
            if self._watches
            else {}
        )
        optional |= {"fruitless": self._fruitless} if self.task.patience else {}
        weights = {"parameters": self._weights.view(-1), "round_start": self._round_start}
        return weights | optional | self._optimiser.state

    def state(self) -> dict[str, Tensor]:
        return {"steps": torch.tensor(self.steps)} | {name: one.cpu().clone() for name, one in self._tensors().items()}

    def restore(self, state: dict[str, Tensor]) -> None:
        self.steps = int(state["steps"])
        for name, tensor in self._tensors().items():
            tensor.copy_(state[name])
        self._draw()
