"""A model from its file."""

from fbr_core.engine.model_file import Stored
from fbr_core.formulas.neural.model import FormulaModel
from fbr_core.formulas.neural.scales import Scales


def model_of(stored: Stored) -> FormulaModel:
    return FormulaModel(
        stored.settings, Scales.from_header(stored.header["scales"]), stored.parameters, stored.training
    )
