"""The dual as the engine sees it: its points, its frames, its scales and its sides."""

import numpy as np
from torch import Tensor

from fbr_core.basics.arrays import Array
from fbr_core.engine.jets import Carry, Jet
from fbr_core.engine.model_file import TrainingRecord
from fbr_core.engine.task import Framed, Inside, Misfit, Rescaled, Shaped, Side, Task
from fbr_core.portfolio.duals.dual import Dual
from fbr_core.portfolio.neural.domain import training_interval
from fbr_core.portfolio.neural.forms import Form, gap
from fbr_core.portfolio.neural.model import PortfolioModel
from fbr_core.portfolio.neural.moving_form import MovingForm
from fbr_core.portfolio.neural.path_sampling import PathSampler
from fbr_core.portfolio.neural.sampling import DualPlaces, Sampler
from fbr_core.portfolio.neural.watching import watched_width
from fbr_core.settings import Settings


class DualTask(Task):
    """With a constant drift. Utility in real money can be 1e-50, which single precision cannot hold, so the engine gets
    everything in units of `form.unit`."""

    has_sides = True

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.interval = training_interval(settings)
        self.form, self.sampler = self._form_and_sampler()
        self.horizon, self.width = self.form.dual.L, float(np.ptp(self.interval))
        self.trains, self.edges = self.width > 0, self

    def _form_and_sampler(self) -> tuple[Form, Sampler]:
        form = Form(self.settings, self.interval)
        return form, Sampler(self.settings.sampling, form, self.interval)

    def _dual_at(self, points: DualPlaces) -> Dual:
        return self.form.dual

    def _floor_gain(self, z: Array) -> Array | float:
        """What money gains by waiting, which the network must draw."""
        return np.abs(self.form.dual.early_gain(np.array([self.horizon]))[0, -1]) * np.exp(z)

    def scales(self, points: DualPlaces) -> tuple[Array, Array]:
        """The scales of values and of slopes. `value` makes the residual an error in the problem's own measure."""
        dual = self._dual_at(points)
        if self.settings.loss.scale == "payoff":
            payoff = dual.payoff(points.tau, points.z)
            return self.form.unit + np.abs(payoff.value), self.form.unit + np.abs(payoff.slope)
        size = dual.primal_size(points.tau, points.z) + self._floor_gain(points.z)
        return size, size

    def _in_units(self, *rows: Array) -> Array:
        return np.divide(rows, self.form.unit)

    def draw(self, random: np.random.Generator, count: int) -> DualPlaces:
        return self.sampler.interior(random, count)

    def frame(self, places: DualPlaces, carry: Carry) -> Framed:
        frame = self.form.frame(*places, carry=carry)
        jets = np.array([np.vstack(jet.parts()) for jet in (frame.base, frame.gate, frame.envelope) if jet is not None])
        jets[0 if frame.envelope is None else 2 :] /= self.form.unit
        return Framed(frame.inputs[carry.streams], jets)

    def interior(self, places: DualPlaces) -> tuple[Framed, Inside]:
        dual = self._dual_at(places)
        terms = dual.sources(places.z)
        # The size of L G[g] within a boundary's layer.
        layer = dual.L * (dual.sizes @ np.abs(terms)) * np.minimum(self.form.layer_width(places.tau), 1) / 2
        source, scale, layer = self._in_units(terms.sum(axis=0), self.scales(places)[0], layer)
        return self.frame(places, Carry.MOTION), Inside(source, scale, layer, np.full_like(source, dual.rho))

    def shape(self, output: Jet, jets: Tensor) -> Shaped:
        w, level = gap(output, *map(Jet.from_streams, jets))
        return Shaped(w, level.value)

    def operator(self, gap: Jet, rate: Tensor) -> Tensor:
        return self.form.operator(gap)

    def model(self, parameters: Tensor, training: TrainingRecord) -> PortfolioModel:
        return PortfolioModel(self.settings, self.interval, parameters, training)

    def watched_width(self, model: PortfolioModel, closely: bool) -> float:
        looks = ((0.0, 6), (model.problem.T / 2, 4)) if closely else ((0.0, 3),)
        return max(watched_width(model, time, count) for time, count in looks)

    def unit(self, random: np.random.Generator, count: int, dimensions: int) -> Array:
        return self.sampler.unit(random, count, dimensions)

    def along(self, random: np.random.Generator, tau: Array) -> Array | None:
        return self.sampler.states(random, tau)

    def initial(self, random: np.random.Generator) -> tuple[DualPlaces, Misfit, DualPlaces, Rescaled]:
        normal, uniform = self.unit(random, self.settings.sampling.initial, 2)
        tau = np.zeros_like(normal)
        points = DualPlaces(tau, self.sampler.normal_z(normal), self.along(random, tau))
        others, step = points._replace(z=self.sampler.uniform_z(uniform)), 1e-6
        measure = self.width**-0.5 if self.settings.loss.norms == "integral" else 1.0
        below, scale, above = (
            measure * self.scales(others._replace(z=others.z + shift))[0] for shift in (-step, 0, step)
        )
        # At T the gap is 0, and so is its slope.
        nothing = np.zeros_like(tau)
        rescaled = Rescaled(*self._in_units(scale, (above - below) / (2 * step), nothing, nothing))
        return points, Misfit(*self._in_units(nothing, self.scales(points)[0])), others, rescaled

    def side(self, shares: Array, along: Array | None) -> Side:
        tau, z = self.horizon * shares.ravel(), np.repeat(np.resize(self.interval, len(shares)), shares.shape[1])
        points = DualPlaces(tau, z, along)
        dual, (scale, slope_scale) = self._dual_at(points), self.scales(points)
        payoff = dual.payoff(tau, z)
        data = payoff if self.settings.domain.lateral == "payoff" else dual.far_field(tau, z)
        values = Misfit(*self._in_units(data.value - payoff.value, scale))
        return Side(points, values, Misfit(*self._in_units(data.slope - payoff.slope, slope_scale)))


class MovingTask(DualTask):
    """With a moving drift. Points that follow its paths meet no sides."""

    watches = True

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.has_sides = settings.sampling.distribution != "layer"

    def _form_and_sampler(self) -> tuple[Form, Sampler]:
        form = MovingForm(self.settings, self.interval)
        return form, PathSampler(self.settings, form, self.interval)

    def _dual_at(self, points: DualPlaces) -> Dual:
        assert points.m is not None
        return self.form.dual.given(points.m)

    def _floor_gain(self, z: Array) -> Array | float:
        """The form draws it without the network."""
        return 0.0


def task_of(settings: Settings) -> DualTask:
    return (MovingTask if settings.problem.drift_moves else DualTask)(settings)
