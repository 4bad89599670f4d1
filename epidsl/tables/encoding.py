"""Bytes to text, in whatever encoding an editor or a spreadsheet saved them."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterable
from itertools import islice

WESTERN = "cp1252"
CODE_PAGES = (
    *(WESTERN, "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("gb18030", "cp932", "cp949", "cp950", "mac_roman", "cp850"),
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_SAMPLE_BYTES = 1_000_000
_FOREIGN_WORD = re.compile(rb"(?<![A-Za-z])[A-Za-z]*+[\x80-\xff][A-Za-z\x80-\xff]*")
_NOT_WESTERN = re.compile(
    rb"[\x81\x8d\x8f\x90\x9d]|[\xc0-\xff]{3}|[\x80-\xff]{4}|[a-z][\xa3\xa5\xb3\xb9\xbe\xbf][a-z]"
    rb"|[\x83\x88\x89\x8b\x98]."
)


def _stray_bytes(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode(WESTERN, "replace"), error.end


codecs.register_error("epidsl.western", _stray_bytes)


def decode_text(raw: bytes, encoding: str | None = None) -> str:
    """The text of a file, without a byte-order mark. It never fails, and keeps line ends."""
    encoding = encoding or find_encoding(raw)
    errors = "epidsl.western" if encoding.startswith("utf-8") else "replace"
    return raw.decode(encoding, errors).lstrip("\ufeff")


def find_encoding(raw: bytes, expected: Iterable[str] = ()) -> str:
    """The codec of `raw`. Words that are `expected` in the text settle the code page."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[0:2000:2].count(0), raw[1:2000:2].count(0)
    if abs(even - odd) > min(len(raw), 2000) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    if raw.isascii():
        return "utf-8"
    try:
        raw.decode()
    except UnicodeDecodeError as error:
        sample = raw[max(0, error.start - _SAMPLE_BYTES) : error.start + _SAMPLE_BYTES]
        return _code_page(sample, expected)
    return "utf-8"


def _code_page(sample: bytes, expected: Iterable[str]) -> str:
    wanted = list(islice((word.casefold() for word in expected if not word.isascii()), 50))
    if wanted:
        texts = {page: sample.decode(page, "replace").casefold() for page in CODE_PAGES}
        texts = {"utf-8": decode_text(sample, "utf-8").casefold(), **texts}
        found = {page: sum(word in text for word in wanted) for page, text in texts.items()}
        if any(found.values()):
            return max(found, key=found.__getitem__)
    words = list(dict.fromkeys(_FOREIGN_WORD.findall(sample)))[:2000]
    if 2 * sum(map(_is_utf8, words)) >= len(words):
        return "utf-8"
    if 10 * sum(bool(_NOT_WESTERN.search(word)) for word in words) < len(words):
        return WESTERN

    from charset_normalizer import from_bytes

    guess = from_bytes(b" ".join(words)[:20_000], cp_isolation=list(CODE_PAGES)).best()
    return guess.encoding if guess else WESTERN


def _is_utf8(word: bytes) -> bool:
    return "\ufffd" not in word.decode(errors="replace")
