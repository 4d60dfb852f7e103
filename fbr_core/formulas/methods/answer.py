"""What a user's method returned, made to reply in plain arrays. This runs in the method's own process."""

from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import SolverError
from fbr_core.formulas.simulation.scheme import Scheme

KEYS = ("value", "stop", "control", "action")
PROBE_POINTS = 3


def _functions(returned: object) -> dict[str, Callable[[Tensor, Tensor], object]]:
    if callable(returned) and not isinstance(returned, Mapping):
        return {"value": returned}
    wanted = "train must return a function f(t, x), or a dict with such functions under value, stop, control or action"
    if not isinstance(returned, Mapping):
        raise SolverError(f"{wanted}, but returned {type(returned).__name__}")
    given = {key: one for key, one in returned.items() if one is not None}
    for key, one in given.items():
        if key not in KEYS or not callable(one):
            raise SolverError(f"{wanted}, but its dict has a {type(one).__name__} under {key!r}")
    if not given:
        raise SolverError(f"{wanted}, but its dict is empty")
    return given


def _gradient(output: Tensor, leaf: Tensor) -> Tensor:
    if not output.requires_grad:
        return torch.zeros_like(leaf)
    return torch.autograd.grad(output.sum(), leaf, create_graph=True, allow_unused=True, materialize_grads=True)[0]


def _as_array(result: Tensor) -> Array:
    return result.detach().double().cpu().numpy()


class _Function:
    """One of a method's functions. It is asked in the first precision and on the first device that it accepts."""

    def __init__(self, key: str, function: Callable[[Tensor, Tensor], object], scheme: Scheme, device: str) -> None:
        self._name = "f(t, x)" if key == "value" else f"{key}(t, x)"
        self._function = function
        self._system = scheme.system
        self._columns = (scheme.system.controls.count,) if key == "control" else ()
        if self._columns == (0,):
            raise SolverError("train returned a control, and this problem has none")
        if key == "action" and not scheme.system.transitions.actions:
            raise SolverError("train returned an action, and this problem has none")
        starts = scheme.bounds.inside(scheme.system.start[:, None]).repeat(PROBE_POINTS, axis=1)
        self.probe = np.zeros(PROBE_POINTS), starts
        places = [(one, dtype) for one in dict.fromkeys(("cpu", device)) for dtype in (torch.float64, torch.float32)]
        for place in places:
            self._device, self._dtype = place
            try:
                self.plain(*self.probe)
                return
            except (RuntimeError, TypeError) as error:
                if isinstance(error, SolverError) or place == places[-1]:
                    raise

    def _inputs(self, time: Array, states: Array, requires_grad: bool) -> list[Tensor]:
        options = {"dtype": self._dtype, "device": self._device, "requires_grad": requires_grad}
        return [torch.tensor(np.ascontiguousarray(one), **options) for one in (time, states.T)]  # type: ignore[arg-type]

    def _call(self, t: Tensor, x: Tensor, states: Array) -> Tensor:
        result = self._function(t, x)
        if isinstance(result, np.ndarray):
            result = torch.tensor(result.copy())
        wanted = (states.shape[1], *self._columns)
        if not isinstance(result, Tensor) or result.shape != wanted:
            got = f"the shape {list(result.shape)}" if isinstance(result, Tensor) else f"a {type(result).__name__}"
            raise SolverError(
                f"{self._name} must return a tensor or an array of shape [points{', controls' * len(self._columns)}], "
                f"here {list(wanted)}, but returned {got}"
            )
        if not result.isfinite().all():
            where = self._system.place(states[:, int((~result.isfinite()).nonzero()[0, 0])])
            raise SolverError(f"{self._name} is NaN or infinite at {where}")
        return result

    def plain(self, time: Array, states: Array) -> Tensor:
        with torch.enable_grad():  # It may use autograd itself.
            t, x = self._inputs(time, states, False)
            return self._call(t, x, states)

    def derivatives(self, time: Array, states: Array, lines: Array) -> list[Array]:
        """f, f_t, the gradient, and the sum of the curvatures along the `lines`, which are [lines, states, points]."""
        t, x = self._inputs(time, states, True)
        with torch.enable_grad():
            f = self._call(t, x, states)
            slope, second_order = _gradient(f, x), torch.zeros_like(t)
            for direction in lines:
                line = x.new_tensor(direction.T)
                second_order = second_order + (_gradient(slope * line, x) * line).sum(dim=1).detach()
            return [_as_array(one) for one in (f, _gradient(f, t), slope.T, second_order)]

    def smoothness(self) -> int:
        """How many derivatives in the states autograd gives."""
        order, states = 0, self.probe[1]
        t, x = self._inputs(*self.probe, True)
        with suppress(RuntimeError, TypeError), torch.enable_grad():
            f = self._call(t, x, states)
            if f.requires_grad and (slope := torch.autograd.grad(f.sum(), x, create_graph=True)[0]).isfinite().all():
                order = 1
                order += bool(_gradient(slope, x).isfinite().all())
        return order


class MethodAnswer:
    def __init__(self, returned: object, scheme: Scheme, device: str) -> None:
        self._functions = {key: _Function(key, one, scheme, device) for key, one in _functions(returned).items()}

    def _stops(self, time: Array, states: Array) -> Array:
        result = self._functions["stop"].plain(time, states)
        if result.dtype != torch.bool:
            kind = str(result.dtype).removeprefix("torch.")
            raise SolverError(f"stop(t, x) must return booleans, but returned {kind}; compare it with a threshold")
        return _as_array(result)

    def __call__(self, question: str, arrays: list[Array]) -> list[Array]:
        if question == "abilities":
            smoothness = self._functions["value"].smoothness() if "value" in self._functions else -1
            return [np.array([smoothness, *(key in self._functions for key in KEYS[1:])], dtype=float)]
        if question == "derivatives":
            return self._functions["value"].derivatives(*arrays)
        if question == "stop":
            return [self._stops(*arrays)]
        return [_as_array(self._functions[question].plain(*arrays))]
