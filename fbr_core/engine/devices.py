"""Which device can train, and torch's modes."""

import json
import os
import subprocess
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fbr_core.basics.errors import InputError

# The oldest NVIDIA driver for each major version of CUDA.
_LEAST_DRIVER = {"12": 525, "13": 580}


def cuda_fault() -> str | None:
    """Why torch cannot train on CUDA here, or None if it can. This process then holds a context on the GPU."""
    if not (torch.version.cuda or torch.version.hip):
        return "this build of torch has no CUDA"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if torch.cuda.is_available():
                torch.ones(1, device="cuda").sum().item()  # Fails on a card that is too old for this build.
                return None
        except RuntimeError as error:
            return str(error).strip().splitlines()[0]
    if any("driver" in str(warning.message).lower() and "old" in str(warning.message) for warning in caught):
        least = _LEAST_DRIVER.get(str(torch.version.cuda).partition(".")[0])
        needed = f"driver {least} or later" if least else "a newer one"
        return f"the NVIDIA driver is too old for torch {torch.__version__}, which needs {needed}"
    return "torch finds no CUDA device"


class CudaSurvey(NamedTuple):
    """How many GPUs torch can train on, or why none."""

    gpus: int
    fault: str | None


@cache
def survey_cuda() -> CudaSurvey:
    """Asked in a process that then ends. A context in this one would block a GPU that admits one process at a time."""
    if not (torch.version.cuda or torch.version.hip):
        return CudaSurvey(0, cuda_fault())
    path = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    probe = subprocess.run(
        [sys.executable, "-P", "-m", __name__], env=os.environ | path, capture_output=True, text=True
    )
    if probe.returncode:
        return CudaSurvey(0, f"trying it ended with the exit code {probe.returncode}: {probe.stderr.strip()[-200:]}")
    return CudaSurvey(*json.loads(probe.stdout.splitlines()[-1]))


def usable_device(name: str | torch.device, dtype: torch.dtype) -> torch.device:
    """Raises `InputError` with the cause unless tensors of this type can live there."""
    try:
        device = torch.device(name)
        if device.type == "cuda" and (fault := cuda_fault()):
            raise RuntimeError(fault)
        torch.empty(1, dtype=dtype, device=device)
    except (RuntimeError, TypeError, AssertionError, ImportError) as error:
        raise InputError(f"cannot train on the device {name!r}: {str(error).strip().splitlines()[0][:200]}") from None
    return device


def uploaded(array: NDArray[np.generic], device: torch.device) -> Tensor:
    """From pinned memory, a copy to a GPU joins its queue, and the host need not wait for the work before it."""
    tensor = torch.from_numpy(array)
    return tensor.pin_memory().to(device, non_blocking=True) if device.type == "cuda" else tensor.to(device)


def free_gpu_bytes(device: torch.device) -> int:
    """What torch has cached, and does not use, is free to it, although the driver counts it as taken."""
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


@contextmanager
def own_modes() -> Iterator[None]:
    """Undo the caller's inference mode, autocast and default device, which would break or blur our arithmetic."""
    with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
        if torch.get_default_device().type == "cpu" and not torch.is_autocast_enabled():
            yield  # A device context intercepts every call, which is slow.
        else:
            with torch.device("cpu"), torch.autocast("cuda", enabled=False):
                yield


if __name__ == "__main__":
    found = cuda_fault()
    json.dump(CudaSurvey(0 if found else torch.cuda.device_count(), found), sys.stdout)
