"""Files as people save them, turned into text."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fbr_core.errors import InputError
from fbr_core.files import local_path

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@contextmanager
def reading(path: Path, most_bytes: int) -> Iterator[bytes]:
    """The file's content. An `InputError` in the block, or a failure to read, is raised with the file's name."""
    path = local_path(path)
    try:
        with open(path, "rb") as file:
            content = file.read(most_bytes + 1)
        if len(content) > most_bytes:
            raise InputError(f"it is larger than the limit of {most_bytes // 2**20} MiB")
        yield content
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def decode(content: bytes) -> tuple[str, bool]:
    """The text, and whether its code page had to be guessed as Windows-1252."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and b"\0" in content:
        encoding = "utf-16-be" if content[::2].count(0) > content[1::2].count(0) else "utf-16-le"
    try:
        text, guessed = content.decode(encoding or "utf-8"), False
    except UnicodeDecodeError:
        if encoding:
            raise InputError("it is not text, or it is cut short") from None
        text, guessed = content.decode("cp1252", errors="replace"), True
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\xa0", " "), guessed
