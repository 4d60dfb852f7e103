"""Training for a time, in place of a number of steps.

The clock only chooses settings: the steps at which Adam's rate halves, its average begins and training ends. So the
settings that a model is left with repeat it exactly, with no clock.
"""

import math

from fbr_core.engine.training import UNREACHABLE, Trainer
from fbr_core.settings import MOST_STEPS, OptimiserSettings


def open_ended(recipe: OptimiserSettings) -> OptimiserSettings:
    """The settings from which a timed run starts."""
    changes = {"steps": MOST_STEPS, "halve_every": MOST_STEPS, "average": 0.0, "tolerance": 0.0}
    return recipe.model_copy(update=changes | {"bracket": UNREACHABLE if recipe.bracket else 0.0})


def stretch(trainer: Trainer, recipe: OptimiserSettings, spent: float, longest_step: float) -> None:
    """Call it after each step. Both times are shares of the budget, for which the recipe's steps stand.

    Training ends now if one more step would end further from the budget.
    """
    now, done = trainer.settings.optimiser, trainer.steps
    halve_every = now.halve_every
    if halve_every == MOST_STEPS and spent >= recipe.halve_every / recipe.steps:
        halve_every = done
    # Choosing between the best weights and the last takes about as long as the step that measured the best.
    choosing = longest_step if trainer.holds_a_best else 0.0
    half_a_step = spent / done / 2
    steps = done if spent + choosing + half_a_step >= 1 else now.steps
    unaveraged = now.steps - math.ceil(now.average * now.steps) if now.average else done
    averages = bool(now.average) or (recipe.average > 0 and spent >= 1 - recipe.average and steps > done)
    average = (steps - unaveraged - 0.5) / steps if averages else 0.0
    if (steps, halve_every, average) != (now.steps, now.halve_every, now.average):
        trainer.reschedule(now.model_copy(update={"steps": steps, "halve_every": halve_every, "average": average}))
