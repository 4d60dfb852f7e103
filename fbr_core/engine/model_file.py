"""The model file: a network's weights, with its settings and whatever else its family needs."""

from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from fbr_core.basics.errors import InputError
from fbr_core.basics.files import local_path, write_atomically
from fbr_core.basics.schema import Schema
from fbr_core.basics.solution import Solution
from fbr_core.engine.envelope import pack, unpack
from fbr_core.settings import Settings

MODEL_FORMAT = 5
MAX_FILE_BYTES = 2**31


class TrainingRecord(Schema):
    """`stopped_by` is `tolerance`, `bracket`, `plateau`, `budget`, or `closed_form` where no network is needed."""

    seed: int
    steps: int
    stopped_by: str


class Model(Solution):
    """A trained network, as a solution. `settings`, `training` and `save` are public."""

    # A file has the oldest format that can hold it, so that older releases open what they can.
    file_format = 2

    settings: Settings
    parameters: Tensor
    training: TrainingRecord

    def _own_header(self) -> dict[str, Any]:
        raise NotImplementedError

    def save(self, path: str | Path) -> None:
        """Write a safetensors file with the problem and the settings. An old file is replaced whole or not at all."""
        write_atomically(local_path(path), self.to_bytes())

    def to_bytes(self) -> bytes:
        header = {"settings": self.settings.flat(), "training": self.training.model_dump(), **self._own_header()}
        return pack("model", self.file_format, header, {"parameters": self.parameters})


class Stored(NamedTuple):
    settings: Settings
    parameters: Tensor
    training: TrainingRecord
    header: dict[str, Any]


def unpack_model(content: bytes, name: str) -> Stored:
    header, tensors = unpack("model", MODEL_FORMAT, content, name)
    # The header's keys are sorted, and the order of a problem's states matters.
    stated = {key: header["settings"][key] for key in header.get("order", header["settings"])}
    settings, parameters = Settings().replace(stated), tensors["parameters"]
    count = settings.problem.network_count * settings.network.parameter_count(settings.problem)
    if parameters.shape != (count,) or not parameters.isfinite().all():
        raise InputError(f"{name} is damaged: its weights are not finite or do not fit its network")
    return Stored(settings, parameters, TrainingRecord(**header["training"]), header)


def read_model(path: str | Path) -> Stored:
    """Raises `InputError`, naming the file, if it is missing, damaged or from a newer release."""
    path = local_path(path)
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{path} is larger than 2 GiB, the limit for a model")
        return unpack_model(path.read_bytes(), str(path))
    except OSError as error:
        raise InputError(f"cannot read the model {path}: {error.strerror}") from None
