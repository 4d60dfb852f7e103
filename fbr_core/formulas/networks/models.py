"""A model from its file, and the checks that suit it."""

from collections.abc import Mapping

from numpy.typing import ArrayLike

from fbr_core.basics.arrays import Array
from fbr_core.engine.bracket import Spread, one_by_one
from fbr_core.engine.model_file import Stored
from fbr_core.formulas.networks.bermudan.checks import QUICK, block_tally, check_bounds
from fbr_core.formulas.networks.bermudan.inputs import BermudanScales
from fbr_core.formulas.networks.bermudan.model import BermudanModel
from fbr_core.formulas.networks.continuous.checks import check_model
from fbr_core.formulas.networks.continuous.model import ContinuousModel, Seeing
from fbr_core.formulas.networks.continuous.policy_evaluation import follow_rule, step_count
from fbr_core.formulas.networks.continuous.scales import Scales
from fbr_core.formulas.results.checked import StateCheck
from fbr_core.formulas.results.judged import Judged


def model_of(stored: Stored) -> ContinuousModel | BermudanModel:
    settings, parameters, training, header = stored
    if settings.problem.bermudan:
        return BermudanModel(settings, BermudanScales.from_header(header["scales"]), parameters, training)
    return ContinuousModel(settings, Scales.from_header(header["scales"]), parameters, training)


def checked(
    model: Judged, time: float, state: Mapping[str, ArrayLike] | None, paths: int | None, spread: Spread = one_by_one
) -> StateCheck:
    if isinstance(model, BermudanModel):
        return check_bounds(model, time, state, paths, spread)
    assert isinstance(model, Seeing)
    return check_model(model, time, state, paths, spread)


def earned_by_its_rule(model: Judged, start: Array, paths: int, seed: int) -> tuple[float, float] | None:
    """From time 0, with the standard error. None where its value cannot take the noise out of that."""
    if isinstance(model, BermudanModel):
        found = block_tally(model, QUICK, 0.0, start[:, 0], paths, [seed])
        return max(float(found.estimates[0]), model.fits.stopping(0, start)[0]), float(found.standard_errors[0])
    if isinstance(model, Seeing) and model.smoothness >= 0 and not model.settings.problem.bermudan:
        return follow_rule(model, 0.0, start, paths, step_count(model, 0.0), seed)
    return None
