"""Tensors with a JSON header and a checksum, in safetensors: model files and checkpoints. Nothing is unpickled."""

import hashlib
import json
from typing import Any

import safetensors.torch
from safetensors import SafetensorError
from torch import Tensor

from fbr_core.basics.errors import InputError

CHECKPOINT_FORMAT = 3
_KEY = "fbr_dgm"


def _checksum(header: dict[str, object], tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name in sorted(tensors):
        digest.update(tensors[name].numpy().tobytes())
    return digest.hexdigest()


def pack(kind: str, version: int, header: dict[str, object], tensors: dict[str, Tensor]) -> bytes:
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
