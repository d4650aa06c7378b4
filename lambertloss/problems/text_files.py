"""Text files as people save them, decoded in one place."""

import codecs
import logging
import re
from pathlib import Path

from lambertloss.errors import UserError
from lambertloss.problems.limits import most_bytes, too_large, within_memory

log = logging.getLogger(__name__)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:200:2].count(0), data[1:200:2].count(0)
    if max(even, odd) > len(data[:200]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _as_western(data: bytes) -> str | None:
    """The text in Windows-1252, unless the bytes look like damaged UTF-8 or another script's code page."""
    if re.search(rb"[\xc2\xc3\xce\xcf][\x80-\xbf]|\xe2[\x80-\xbf]{2}|[\xc0-\xff]{3}|[\x80-\xff]{4}", data):
        return None
    try:
        return data.decode("cp1252")
    except UnicodeDecodeError:
        return None


def is_utf8(source: str) -> bool:
    try:
        with Path(source).expanduser().open(encoding="utf-8") as file:
            while file.read(1 << 20):
                pass
    except (OSError, UnicodeDecodeError):
        return False
    return True


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, with every line ending as a line feed."""
    with within_memory(path):
        return _decoded(path, encoding)


def _decoded(path: Path, encoding: str | None) -> str:
    try:
        if path.stat().st_size > (limit := most_bytes()):
            raise too_large(path, limit)
        data = path.read_bytes()
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}") from None
    known = _marked_encoding(data) or encoding
    try:
        text = data.decode(known or "utf-8")
    except LookupError:
        raise UserError(f"unknown encoding {encoding!r}; use a Python codec name, such as cp1251") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if known or (western := _as_western(data)) is None:
            cause = f"byte {data[error.start]:#x} is not {known or 'UTF-8'}"
            raise UserError(f"{path}:{line}: {cause}; save it as UTF-8, or pass --encoding for data") from None
        log.warning("%s:%d: not UTF-8, so read as Windows-1252; pass --encoding if that is wrong", path, line)
        text = western
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")
