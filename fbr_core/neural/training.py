"""The training loop. It sees the problem and the settings, and never a reference solution."""

import math

import numpy as np
import torch
from torch import Tensor

from fbr_core.errors import SolverError
from fbr_core.inputs import as_count
from fbr_core.neural.blocks import Block, loss_terms
from fbr_core.neural.devices import usable_device
from fbr_core.neural.domain import training_interval
from fbr_core.neural.losses import Loss
from fbr_core.neural.model import Model, TrainingRecord
from fbr_core.neural.network import Network
from fbr_core.neural.optimisers import Adam, GaussNewton
from fbr_core.settings import Settings

# Refinement chooses among this many fresh points for each one that it keeps.
CANDIDATES = 4


class Trainer:
    """Call `step` until `finished`. Raises `SolverError` when the parameters or the loss stop being finite.

    Points are drawn in rounds, from a generator seeded by (seed, round). So the seed and the step count are the
    whole random state, and a restored trainer ends with the same weights as an unbroken one.
    """

    def __init__(self, settings: Settings, seed: int, device: str = "cpu") -> None:
        seed = as_count(seed, "the seed", 0, 2**63 - 1)
        self.settings, self.seed, self.steps = settings, seed, 0
        self.interval = training_interval(settings)
        self.network = Network(settings.network)
        place = usable_device(device, self.network.dtype)
        self.parameters = self.network.initial_parameters(np.random.default_rng([seed, 0])).to(place)
        self.residual = math.inf
        self._loss = Loss(settings, self.interval, place)
        method = Adam if settings.optimiser.method == "adam" else GaussNewton
        self._optimiser = method(settings.optimiser, self.network, self.parameters)
        self._round_start = self.parameters.clone()
        self._average = self.parameters.clone()
        self._blocks: list[Block] = []
        if self.stopped_by != "closed_form":
            self._draw()

    @property
    def stopped_by(self) -> str | None:
        if self.interval[0] == self.interval[1]:
            return "closed_form"
        # On a short horizon the far field alone may meet the tolerance, with the boundary still misplaced.
        if self.steps >= self.settings.sampling.resample_every and self.residual < self.settings.optimiser.tolerance:
            return "tolerance"
        return "budget" if self.steps >= self.settings.optimiser.steps else None

    @property
    def finished(self) -> bool:
        return self.stopped_by is not None

    @property
    def _averaged_steps(self) -> int:
        options = self.settings.optimiser
        return self.steps - options.steps + math.ceil(options.average * options.steps)

    def step(self) -> None:
        self._optimiser.step([block for block in self._blocks if block.weight > 0], self.parameters, self.steps)
        self.steps += 1
        if not torch.isfinite(self.parameters.sum()):
            raise SolverError(f"training diverged at step {self.steps}; try a lower optimiser.rate or lower weights")
        if self._averaged_steps > 0:
            self._average.lerp_(self.parameters, 1 / self._averaged_steps)
        if self.steps % self.settings.sampling.resample_every == 0:
            self._round_start = self.parameters.clone()
            self._draw()

    def _draw(self) -> None:
        """This round's points. They are fresh, so their residual is also the test against the tolerance."""
        sampling, loss = self.settings.sampling, self._loss
        random = np.random.default_rng([self.seed, 1 + self.steps // sampling.resample_every])
        refined = int(sampling.refine * sampling.interior)
        interior = loss.interior(*loss.sampler.interior(random, sampling.interior * (CANDIDATES if refined else 1)))
        if refined or self.settings.optimiser.tolerance:
            residuals = interior.residuals(self.network, self.network.layers(self._round_start))
            self.residual = float(residuals.norm())
            if not math.isfinite(self.residual):
                raise SolverError(f"the residual is not finite at step {self.steps}")
        if refined:
            plain = sampling.interior - refined
            # An exponential race: sampling without replacement, with odds in proportion to the residual.
            odds = residuals[plain:].abs().cpu().numpy() / random.exponential(size=len(interior) - plain)
            chosen = np.concatenate([np.arange(plain), plain + np.argsort(-odds)[:refined]])
            interior = interior.part(torch.from_numpy(chosen).to(self.parameters.device))
        self._blocks = [interior, *loss.boundary(random)]

    def losses(self) -> dict[str, float]:
        """Every term before its weight, those of zero weight too, and their weighted `total`."""
        terms = loss_terms(self._blocks, self.network, self.parameters)
        total = sum(block.weight * terms[block.name] for block in self._blocks)
        if not math.isfinite(total):
            raise SolverError(f"the loss is not finite at step {self.steps}; try a lower optimiser.rate")
        return {**terms, "total": float(total)}

    def model(self) -> Model:
        record = TrainingRecord(seed=self.seed, steps=self.steps, stopped_by=self.stopped_by or "unfinished")
        weights = self._average if self._averaged_steps > 0 else self.parameters
        return Model(self.settings, self.interval, weights.cpu().clone(), record)

    def _tensors(self) -> dict[str, Tensor]:
        average = {"average": self._average} if self.settings.optimiser.average else {}
        return {"parameters": self.parameters, "round_start": self._round_start, **average, **self._optimiser.state}

    def state(self) -> dict[str, Tensor]:
        return {"steps": torch.tensor(self.steps)} | {name: one.cpu().clone() for name, one in self._tensors().items()}

    def restore(self, state: dict[str, Tensor]) -> None:
        self.steps = int(state["steps"])
        for name, tensor in self._tensors().items():
            tensor.copy_(state[name])
        self._draw()
