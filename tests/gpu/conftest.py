"""These tests run on a real card if torch can use one, and else on a stand-in."""

import warnings
from contextlib import contextmanager, nullcontext

import pytest
import torch

from fbr_core.engine.devices import survey_cuda
from tests.gpu.stand_in import stand_in


@pytest.fixture
def card():
    """A context within which the device "cuda" works. It gives the stand-in, or None for a real card."""
    return stand_in if survey_cuda().fault else nullcontext


@contextmanager
def synchronisations(stand_in):
    """Gives a list, which at the end holds how often the host waited for the card."""
    counted = []
    if stand_in:
        before = stand_in.synchronisations
        yield counted
        counted.append(stand_in.synchronisations - before)
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield counted
        finally:
            torch.cuda.set_sync_debug_mode("default")
    counted.append(sum("called a synchronizing" in str(one.message) for one in caught))
