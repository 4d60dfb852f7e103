"""Reading what `Model.save` wrote."""

from pathlib import Path

import torch

from fbr_core.errors import InputError
from fbr_core.files import local_path
from fbr_core.neural.envelope import unpack
from fbr_core.neural.model import MODEL_FORMAT, Model, TrainingRecord
from fbr_core.settings import Settings

MAX_FILE_BYTES = 2**31


def model_from_bytes(content: bytes, name: str) -> Model:
    header, tensors = unpack("model", MODEL_FORMAT, content, name)
    settings, parameters = Settings().replace(header["settings"]), tensors["parameters"]
    if parameters.shape != (settings.network.parameter_count(settings.states),) or not torch.isfinite(parameters).all():
        raise InputError(f"{name} is damaged: its weights are not finite or do not fit its network")
    low, high = header["interval"]
    return Model(settings, (low, high), parameters, TrainingRecord(**header["training"]))


def load_model(path: str | Path) -> Model:
    """Open a model file. Raises `InputError`, naming the file, if it is missing, damaged or from a newer release."""
    path = local_path(path)
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{path} is larger than 2 GiB, the limit for a model")
        return model_from_bytes(path.read_bytes(), str(path))
    except OSError as error:
        raise InputError(f"cannot read the model {path}: {error.strerror}") from None
