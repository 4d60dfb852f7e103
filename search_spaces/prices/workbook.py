"""The sheets of an .xlsx workbook as CSV text, so that one reader serves both."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from fbr_core.basics.errors import InputError
from search_spaces.prices.layout import MAX_COLUMNS

# Once unpacked. A workbook is read a hundred times more slowly than CSV.
MAX_UNPACKED_BYTES = 256 * 2**20


_UNSTORED = re.compile(rb'<c r="(\w+)"([^>]*)><f(?:[^>]*/>|[^>]*>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>')


def _as_csv(sheet: Any) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    sheet.reset_dimensions()  # Some programs store a wrong size.
    for row in sheet.iter_rows(values_only=True):
        writer.writerow(row[: MAX_COLUMNS + 1])
        if text.tell() > MAX_UNPACKED_BYTES:
            raise InputError(f"a sheet is larger than the limit of {MAX_UNPACKED_BYTES // 2**20} MiB; save it as CSV")
    return text.getvalue().encode()


def read_sheets(content: bytes) -> Iterator[tuple[str, bytes]]:
    """The name and the text of each visible sheet. A formula counts with its stored result, and is never run."""
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"unpacked, it is larger than the limit of {MAX_UNPACKED_BYTES // 2**20} MiB; save it as CSV"
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles and extensions.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = [(sheet.title, _as_csv(sheet)) for sheet in book.worksheets if sheet.sheet_state == "visible"]
    except (InputError, MemoryError):
        raise
    except Exception:  # A damaged workbook can raise almost anything.
        raise InputError("it is an archive or a damaged workbook; save the sheet as .xlsx or CSV") from None
    yield from sheets


def formula_without_a_result(content: bytes) -> str | None:
    """Of a workbook that can be read: a sentence on its first such cell, which looks empty to `read_sheets`."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    for name in (name for name in archive.namelist() if re.search(r"worksheets/[^/]+\.xml$", name)):
        for cell in _UNSTORED.finditer(archive.read(name)):
            if b't="str"' not in cell[2]:  # That has been worked out, and is an empty text.
                return (
                    f"the cell {cell[1].decode()} holds a formula with no stored result. Formulas are never run "
                    "here, so open the workbook in a spreadsheet and save it again"
                )
    return None
