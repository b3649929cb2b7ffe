"""From any text encoding to UTF-8."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from ..meanings.names import role_of

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "gb18030", "cp932", "cp949", "cp950", "euc_jp", "cp1251", "koi8_r", "cp1250", "cp1254"]
_SAMPLE = 1 << 18


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:2000:2], data[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _known_names(head: bytes, encoding: str) -> int:
    return sum(
        role_of(cell.strip('" ')) is not None for cell in re.split(r"[\t;|,\r\n]", head.decode(encoding, "replace"))
    )


def _guess(data: bytes) -> str:
    """Often only the header is not ASCII, which is little for statistics. So names that it then spells come first."""
    sample = b"\n".join(line for line in data[:_SAMPLE].splitlines()[:-1] or [data[:_SAMPLE]] if not line.isascii())
    known = {encoding: _known_names(sample[:1000], encoding) for encoding in _CODE_PAGES}
    likely = [encoding for encoding, count in known.items() if count == max(known.values())]
    # Western text has a letter with an accent here and there, and other scripts nothing else.
    if len(likely) == 1 or ("cp1252" in likely and not re.search(rb"[\x80-\xff]{3}", sample)):
        return likely[0]
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=likely).best()
    return best.encoding if best else likely[0]


def as_utf8(data: bytes, path: Path, encoding: str | None) -> tuple[bytes, str | None]:
    """The bytes in UTF-8, and the encoding if it was guessed."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    encoding = encoding or _marked_encoding(data)
    guessed = None
    if encoding or not data.isascii():
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeDecodeError as error:
            if encoding:
                raise ValueError(
                    f"{path} is not valid {encoding} at byte {error.start}; it may be cut short."
                ) from error
            text = data.decode(guessed := _guess(data), errors="replace")
        data = text.replace("\ufeff", "").encode(errors="replace")
    data = data.rstrip(b"\x00\x1a")
    if b"\x00" in data:
        raise ValueError(
            f"{path} is not a table. It must be text, JSON, Parquet, Feather or .xlsx, plain or in gzip or zip."
        )
    if re.search(rb"\r(?!\n)", data[:_SAMPLE].removesuffix(b"\r")):
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data, guessed
