"""Counting what a training step asks of a GPU, without one."""

from typing import Any

from torch.utils._python_dispatch import TorchDispatchMode

from fbr_core.api import start_training
from fbr_core.settings import Settings


class _Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        self.count += 1
        # The meta device holds no numbers, so the test for divergence is told that all is well.
        return (
            True
            if "_local_scalar_dense" in str(function) or "is_nonzero" in str(function)
            else function(*arguments, **(options or {}))
        )


def step_operations(settings: Settings) -> int:
    """Every operation of one whole step on torch's meta device, which takes a GPU's path: views and copies too."""
    trainer = start_training(settings, 0, "meta")
    with _Counter() as counter:
        trainer.step()
    return counter.count
