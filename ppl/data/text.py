"""Users' text: from bytes, and back out to places where it must stay text."""

import codecs
import re
import unicodedata
from typing import Any

from ppl.errors import Error

LEGACY = "Windows-1252"
_MARKS = [  # UTF-32's marks come first: one of them starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


def _as_latin_1(error: Any) -> tuple[str, int]:
    """Five bytes have no meaning in Windows-1252; Windows itself reads them as Latin-1 does."""
    return error.object[error.start : error.end].decode("latin-1"), error.end


codecs.register_error("ppl-latin-1", _as_latin_1)


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a file's first bytes show: by a byte-order mark, or by the zeros of UTF-16."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:400:2].count(0), start[1:400:2].count(0)
    if max(even, odd) > len(start[:400]) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def checked_encoding(encoding: str) -> str:
    try:
        "".encode(encoding)
        return codecs.lookup(encoding).name
    except (LookupError, TypeError, ValueError):
        raise Error(f"unknown encoding {encoding!r}", hint="Some are utf-8, cp1252, cp1251 and shift_jis.") from None


def tidy(text: str) -> str:
    """Without the differences that nobody can see."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE).replace("\xa0", " ")).strip()


def printable(text: object, lines: bool = False) -> str:
    """With control characters spelt out, so that a label cannot steer a terminal. `lines` keeps line ends."""
    return _CONTROLS.sub(lambda m: m[0] if lines and m[0] == "\n" else ascii(m[0])[1:-1], str(text))


def quoted(text: object) -> str:
    """For a message."""
    shown = printable(text)
    return f"'{shown[:57]}...'" if len(shown) > 60 else f"'{shown}'"


def spreadsheet_cell(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula; an apostrophe marks it as text."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text
