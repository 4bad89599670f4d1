"""A look inside an .xlsx file before it is parsed.

The parser sets aside memory for the whole rectangle that a sheet's cells span, and reads a failed
formula as an empty cell. Both are found here.
"""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

from epidsl import limits
from epidsl.errors import DataError
from epidsl.tables.spelling import quote

_BYTES_PER_CELL = 100
_CHUNK_BYTES = 1 << 22
_CELL = rb"<(?:\w+:)?c"
_ADDRESS = rb"""\s(?:[^<>]*?\s)??r\s*=\s*["']\$?([A-Za-z]*)\$?(\d*)["']"""
_FILLED_CELL = re.compile(_CELL + _ADDRESS + rb"[^<>]*+(?<!/)>")
_CELL_WITHOUT_ADDRESS = re.compile(_CELL + rb"(?=[\s>/])(?![^<>]*\sr\s*=)")
_ROW = re.compile(rb"<(?:\w+:)?row" + _ADDRESS)
_ROW_END = re.compile(rb"</(?:\w+:)?row>")
_ERROR = re.compile(_CELL + _ADDRESS + rb"[^<>]*>(?:<f[^<>]*>(?:[^<>]*</f>)?)?<v>(#[^<>]*)</v>")
_UNCOMPUTED = re.compile(
    _CELL + _ADDRESS + rb"(?<!\"str\" )(?![^<>]*\"str\")[^<>]*><f[^<>]*>([^<>]*)</f>"
    rb"(?:<v ?/>|<v></v>)?</c>"
)
_STRING_COUNT = re.compile(rb"""uniqueCount\s*=\s*["'](\d+)""")


class Archive:
    """Refuses a workbook that is too large. Older forms of workbook have no parts to inspect."""

    def __init__(self, raw: bytes, title: str) -> None:
        self._title = title
        self._sheets: dict[str, str] = {}
        if not raw.startswith(b"PK"):
            return
        self._zip = zipfile.ZipFile(io.BytesIO(raw))
        size = sum(part.file_size for part in self._zip.infolist())
        if size > limits.WORKBOOK_UNPACKED_BYTES:
            raise DataError(
                f"{title}: the workbook unpacks to {size:,} bytes, and the limit is"
                f" {limits.WORKBOOK_UNPACKED_BYTES:,}. Save the sheet that the model needs as CSV."
            )
        self._sheets = self._find_sheets()
        for part in set(self._zip.namelist()) - set(self._sheets.values()):
            # Unpacking fails on a part that is larger than it claims.
            for chunk in self._chunks(part):
                if any(int(count) > size for count in _STRING_COUNT.findall(chunk)):
                    raise ValueError("it claims more texts than it holds")

    def inspect_sheet(self, name: str) -> dict[tuple[int, int], str]:
        """The text of each cell whose formula failed or was never computed, by row and column."""
        failed: dict[tuple[int, int], str] = {}
        height = width = unaddressed = 0
        for chunk in self._chunks(self._sheets[name]) if self._sheets else ():
            if cells := _FILLED_CELL.findall(chunk):
                letters, digits = map(set, zip(*cells, strict=True))
                width = max(width, *map(_column_number, letters))
                height = max(height, *(int(number or 0) for number in digits))
            if _CELL_WITHOUT_ADDRESS.search(chunk):
                rows = _ROW_END.split(chunk)
                unaddressed += len(rows)
                width = max(width, *(len(re.findall(_CELL + rb"\b", row)) for row in rows))
                height = max(height, unaddressed, *(int(n or 0) for _, n in _ROW.findall(chunk)))
            self.check_span(name, height, width)
            for sign, pattern, prefix in ((b"<v>#", _ERROR, ""), (b"</f>", _UNCOMPUTED, "=")):
                for column, row, text in pattern.findall(chunk) if sign in chunk else ():
                    place = (int(row) - 1, _column_number(column) - 1)
                    failed[place] = prefix + text.decode(errors="replace")
        return failed

    def check_span(self, name: str, height: int, width: int) -> None:
        most = limits.WORKBOOK_UNPACKED_BYTES // _BYTES_PER_CELL
        if height * width > most:
            raise DataError(
                f"{self._title}, sheet {quote(name)}: its cells span {height:,} rows and"
                f" {width:,} columns or more, and the limit is {most:,} cells. Clear any stray"
                " cell far from the table, or save the table as CSV."
            )

    def _find_sheets(self) -> dict[str, str]:
        parts = {name.lower().replace("\\", "/"): name for name in self._zip.namelist()}
        if "xl/workbook.xml" not in parts:
            raise DataError(
                f"{self._title}: this is not a CSV, TSV, .xlsx or .xls file. Unpack it if it is"
                " compressed, or save the table in one of those forms."
            )
        book, links = (
            ElementTree.fromstring(self._zip.read(parts[name]))
            for name in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
        )
        targets = {link.get("Id"): link.get("Target", "").lower() for link in links}
        sheets: dict[str, str] = {}
        for sheet in book.iterfind(".//{*}sheet"):
            target = next(targets[link] for key, link in sheet.items() if key.endswith("}id"))
            part = "xl/" + target.removeprefix("/").removeprefix("xl/")
            sheets.setdefault(sheet.get("name", ""), parts.get(part, part))
        return sheets

    def _chunks(self, part: str) -> Iterator[bytes]:
        """The part in pieces that end where a row does."""
        with self._zip.open(part) as file:
            rest = b""
            while block := file.read(_CHUNK_BYTES):
                cut = block.rfind(b"row>") + 4 if b"row>" in block else len(block)
                yield rest + block[:cut]
                rest = block[cut:]
            yield rest


def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters.upper()[:8]:
        number = 26 * number + letter - ord("A") + 1
    return number
