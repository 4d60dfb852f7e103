"""Messages between a worker and a method's process: JSON and arrays, and never code."""

import io
import json
from collections.abc import Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array


class Message(NamedTuple):
    kind: str
    fields: dict[str, Any]
    arrays: list[Array]


def send(pipe: IO[bytes], kind: str, arrays: Sequence[Array] = (), **fields: object) -> None:
    content = io.BytesIO()
    content.write(json.dumps([kind, fields, len(arrays)]).encode() + b"\n")
    for array in arrays:
        np.save(content, array, allow_pickle=False)
    pipe.write(content.tell().to_bytes(8, "little") + content.getvalue())
    pipe.flush()


def receive(pipe: IO[bytes]) -> Message:
    """Raises `EOFError` if the other process has ended."""
    size = int.from_bytes(pipe.read(8), "little")
    if not size or len(raw := pipe.read(size)) < size:
        raise EOFError
    content = io.BytesIO(raw)
    kind, fields, count = json.loads(content.readline())
    return Message(kind, fields, [np.load(content, allow_pickle=False) for _ in range(count)])
