"""From a file's name to its cells. A file is parsed once for as long as its bytes stay the same."""

from __future__ import annotations

import os
import re
import stat
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import chain

from epidsl import limits
from epidsl.errors import DataError
from epidsl.ir.program import DataSource
from epidsl.tables.bulk import read_in_bulk
from epidsl.tables.delimited import regular_text, split_text
from epidsl.tables.encoding import WESTERN, decode_text, find_encoding
from epidsl.tables.grid import Grid
from epidsl.tables.layout import Page
from epidsl.tables.spelling import quote, suggestion
from epidsl.tables.workbook import Workbook, is_workbook

_LARGE_BYTES = 2_000_000
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
_NOT_A_TABLE = re.compile(
    rb"\x1f\x8b|BZh9|\xfd7zXZ|%PDF|\x89PNG|\x89HDF|PAR1|RD[XA][23]\n|\xff\xd8\xff"
    rb'|\s*(<\?xml|<!doctype|<html|<table|\[?\s*\{\s*")',
    re.IGNORECASE,
)


def open_page(source: DataSource, names: Sequence[str], labels: Iterable[object] = ()) -> Page:
    """The cells of a file. Its columns' `names` and `labels` help to find sheet and encoding."""
    title = source.written
    raw = _read_bytes(source)
    parse = _parse_large if len(raw) > _LARGE_BYTES else _parse_small
    words = chain(names, (value for _, value in source.where), labels)
    texts = (word for word in words if isinstance(word, str))
    encoding = None if is_workbook(raw) else find_encoding(raw, texts)
    try:
        parsed = parse(raw, encoding, title)
        if isinstance(parsed, Workbook):
            page = parsed.page(source.sheet, names)
        elif source.sheet is not None:
            raise DataError(
                f"{title}: this is a text file, which has no sheets."
                f" Remove `sheet {quote(source.sheet)}`."
            )
        else:
            assert encoding is not None
            known = encoding.startswith("utf") or encoding == WESTERN
            page = Page(title, parsed, "" if known else encoding)
    except MemoryError:
        raise DataError(f"{title}: the table does not fit in memory. Save a part of it.") from None
    if not page.top:
        raise DataError(f"{page.title}: there is nothing in it. Save or export the table again.")
    return page


def _parse(raw: bytes, encoding: str | None, title: str) -> Grid | Workbook:
    if encoding is None:
        return Workbook(raw, title)
    text = raw if encoding == "utf-8" and raw.isascii() else decode_text(raw, encoding).encode()
    controls = len(re.findall(rb"[\x01-\x08\x0e-\x19]", text[:2000]))
    if _NOT_A_TABLE.match(raw[:200]) or controls > 10:
        raise DataError(
            f"{title}: this is not a CSV, TSV or Excel file. Unpack it if it is compressed,"
            " or save the table in one of those forms."
        )
    text, separator = regular_text(text)
    return read_in_bulk(text, separator) or split_text(text, separator, title)


_parse_small = lru_cache(maxsize=16)(_parse)
_parse_large = lru_cache(maxsize=1)(_parse)


def forget_files() -> None:
    """Free the memory of the files that were parsed."""
    _parse_small.cache_clear()
    _parse_large.cache_clear()


def _read_bytes(source: DataSource) -> bytes:
    title, path = source.written, source.path
    if _URL.match(title) or _URL.match(path):
        raise DataError(
            f"{title}: tables are read from local files only. Download it, and give its path."
        )
    try:
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a device or a pipe"
            raise DataError(f"{title}: this is {kind}. Give the path of a CSV or Excel file.")
        if status.st_size > limits.TABLE_BYTES:
            raise DataError(
                f"{title}: the file has {status.st_size:,} bytes, and the limit is"
                f" {limits.TABLE_BYTES:,}. Save only the rows and columns that the model needs."
            )
        with open(path, "rb") as file:
            return file.read(status.st_size)
    except FileNotFoundError:
        folder, name = os.path.split(os.path.abspath(path))
        raise DataError(
            f"{title}: there is no such file in {folder}.{suggestion(name, _files_in(folder))}"
            " A path in a model is relative to the model file."
        ) from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"{title}: the file cannot be read: {reason}.") from None


def _files_in(folder: str) -> list[str]:
    try:
        return os.listdir(folder)
    except OSError:
        return []
