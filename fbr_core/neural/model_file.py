"""Tensors with a JSON header and a checksum, in safetensors: model files and checkpoints. Nothing is unpickled."""

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError
from torch import Tensor

from fbr_core.errors import InputError
from fbr_core.files import write_atomically
from fbr_core.neural.model import Model, TrainingRecord
from fbr_core.settings import Settings

MODEL_FORMAT = 2
MAX_FILE_BYTES = 2**31
_KEY = "fbr_dgm"


def _checksum(header: dict[str, Any], tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name in sorted(tensors):
        digest.update(tensors[name].numpy().tobytes())
    return digest.hexdigest()


def pack(kind: str, version: int, header: dict[str, Any], tensors: dict[str, Tensor]) -> bytes:
    header = {"kind": kind, "format": version, **header}
    text = json.dumps({**header, "sha256": _checksum(header, tensors)}, sort_keys=True)
    return safetensors.torch.save(tensors, metadata={_KEY: text})


def unpack(kind: str, version: int, content: bytes, name: str) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Raises `InputError`, with `name`, unless the content is whole, of this kind and of a known format."""
    try:
        tensors = safetensors.torch.load(content)
        length = int.from_bytes(content[:8], "little")
        header = json.loads(json.loads(content[8 : 8 + length])["__metadata__"][_KEY])
        found_kind, newer, checksum = header["kind"], header["format"] > version, header.pop("sha256")
        whole = checksum == _checksum(header, tensors)
    except (SafetensorError, ValueError, KeyError, TypeError):
        raise InputError(f"{name} is not an fbr-dgm {kind}, or it is cut short") from None
    if found_kind != kind:
        raise InputError(f"{name} is a {found_kind}, not a {kind}")
    if newer:
        raise InputError(
            f"{name} has {kind} format {header['format']}, and this release reads up to {version}; upgrade"
        )
    if not whole:
        raise InputError(f"{name} is damaged: its checksum does not match")
    return header, tensors


def model_to_bytes(model: Model) -> bytes:
    header = {"settings": model.settings.flat(), "interval": model.interval, "training": model.training.model_dump()}
    return pack("model", MODEL_FORMAT, header, {"parameters": model.parameters})


def model_from_bytes(content: bytes, name: str) -> Model:
    header, tensors = unpack("model", MODEL_FORMAT, content, name)
    settings, parameters = Settings().replace(header["settings"]), tensors["parameters"]
    if parameters.shape != (settings.network.parameter_count(),) or not torch.isfinite(parameters).all():
        raise InputError(f"{name} is damaged: its weights are not finite or do not fit its network")
    low, high = header["interval"]
    return Model(settings, (low, high), parameters, TrainingRecord(**header["training"]))


def save_model(model: Model, path: Path) -> None:
    write_atomically(path, model_to_bytes(model))


def load_model(path: str | Path) -> Model:
    """Open a model file. Raises `InputError`, naming the file, if it is missing, damaged or from a newer release."""
    try:
        if Path(path).stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{path} is larger than 2 GiB, the limit for a model")
        return model_from_bytes(Path(path).read_bytes(), str(path))
    except OSError as error:
        raise InputError(f"cannot read the model {path}: {error.strerror}") from None
