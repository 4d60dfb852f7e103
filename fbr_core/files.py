"""Writing files so that a crash or a full disk never leaves half of one."""

import os
import secrets
from pathlib import Path

# What a killed writer may leave behind.
PARTIAL_PATTERN = ".*.fbr-partial"


def write_atomically(path: Path, content: bytes | str) -> None:
    """Replace `path` whole, or raise `OSError` with its name and leave it as it was."""
    partial = path.with_name(PARTIAL_PATTERN.replace("*", secrets.token_hex(6)))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(partial, "wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        if os.path.exists(partial):
            partial.unlink()
        raise OSError(error.errno, error.strerror, str(path)) from None
