"""A stand-in for a CUDA card. It computes real numbers on the CPU, refuses mixed devices, and counts synchronisations.

A tensor is on the card if its storage is marked, so views, parameters and detached copies are too.
"""

from contextlib import contextmanager
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

CARD = torch.device("cuda", 0)
# With a tensor on the card, each of these makes the host wait for it.
WAITING = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "nonzero", "unique", "equal", "allclose"}
WAITING |= {"linalg_solve", "linalg_eigh", "linalg_cholesky", "masked_select", "new_tensor"}
INDEXING = {"__getitem__", "__setitem__"}
MAY_MIX = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "view_as", "expand_as", "__deepcopy__"}


def on_card(tensor):
    return isinstance(tensor, torch.Tensor) and getattr(tensor.untyped_storage(), "on_card", False)


def marked(result, mark="on_card"):
    for one in tree_leaves(result):
        if isinstance(one, torch.Tensor):
            setattr(one.untyped_storage(), mark, True)
    return result


def is_cuda(device):
    return device is not None and torch.device(device).type == "cuda"


class Card(TorchFunctionMode):
    synchronisations = 0

    def _moved(self, tensor, device, dtype=None, non_blocking=False):
        if device is None or is_cuda(device) == on_card(tensor):
            result = tensor.to(dtype or tensor.dtype)
        else:
            self.synchronisations += not (non_blocking and getattr(tensor.untyped_storage(), "pinned", False))
            result = tensor.to(dtype or tensor.dtype, copy=True)
        return marked(result) if (on_card(tensor) if device is None else is_cuda(device)) else result

    def _property(self, name, tensor):
        if on_card(tensor) and name in ("device", "is_cuda", "is_cpu"):
            return {"device": CARD, "is_cuda": True, "is_cpu": False}[name]
        return marked(getattr(tensor, name)) if on_card(tensor) else getattr(tensor, name)

    def _check_devices(self, name, args, tensors):
        others = [one for one in tensors if not on_card(one) and one.ndim]
        if name in INDEXING and on_card(args[0]):  # An index may be on the host. A mask has to be counted there.
            self.synchronisations += bool(others) or any(one.dtype == torch.bool for one in tensors[1:])
        elif others and name not in MAY_MIX:
            raise RuntimeError(f"Expected all tensors to be on the same device in {name}, but found cuda:0 and cpu")
        self.synchronisations += name in WAITING or (name == "copy_" and not all(map(on_card, args[:2])))

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        if name == "__get__":
            return self._property(function.__self__.__name__, args[0])
        if name == "to":
            like = [CARD if on_card(args[1]) else "cpu", args[1].dtype] if torch.is_tensor(args[-1]) else args[1:]
            return self._moved(args[0], *torch._C._nn._parse_to(*like, **kwargs)[:3])
        if name in ("cpu", "cuda"):
            return self._moved(args[0], name)
        if name == "pin_memory":
            return marked(args[0].clone(), "pinned")
        if name in ("numpy", "__array__") and on_card(args[0]):
            raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu() first")
        if function is torch.autograd.grad:  # It follows a copy between devices. Each gradient lies with its input.
            gradients = zip(function(*args, **kwargs), args[1], strict=True)
            return tuple(marked(gradient) if on_card(leaf) else gradient for gradient, leaf in gradients)
        if name == "_parse_to":
            return function(*args, **kwargs)
        tensors = [one for one in tree_leaves((args, kwargs)) if isinstance(one, torch.Tensor)]
        if (device := kwargs.get("device")) is not None:
            self.synchronisations += is_cuda(device) and name in ("tensor", "as_tensor")
            result = function(*args, **kwargs | {"device": "cpu" if is_cuda(device) else device})
            return marked(result.clone() if name == "as_tensor" else result) if is_cuda(device) else result
        if not any(map(on_card, tensors)):
            return function(*args, **kwargs)
        self._check_devices(name, args, tensors)
        result = function(*args, **kwargs)
        return result if name in MAY_MIX - {"__deepcopy__"} and not on_card(args[0]) else marked(result)


@contextmanager
def stand_in():
    answers = {"is_available": True, "device_count": 1, "mem_get_info": (2**34, 2**34), "synchronize": None}
    answers |= {"memory_reserved": 0, "memory_allocated": 0, "get_rng_state": None, "set_rng_state": None}
    answers |= {"is_current_stream_capturing": False}
    functions = {name: mock.Mock(return_value=answer) for name, answer in answers.items()}
    with mock.patch.multiple(torch.cuda, **functions), mock.patch.object(torch.version, "cuda", "13.0"), Card() as card:
        yield card
