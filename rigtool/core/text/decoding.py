"""Reading a text file of unknown encoding and line ends."""

import codecs
from pathlib import Path

from rigtool.core.errors import RigtoolError
from rigtool.core.limits import check_text

# UTF-32 comes first, since its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def read_text(path: Path) -> str:
    """Return a file's text, with newlines for line ends of any kind.

    It may be UTF-8, UTF-16, UTF-32 or Windows-1252. Byte-order marks are removed from its start,
    and DOS's end-of-file mark and null padding from its end.
    """
    try:
        check_text(str(path), path.stat().st_size)
        data = path.read_bytes()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise RigtoolError(f"Cannot read {path}: {cause}. Check the path.") from None
    text = _decode(data).lstrip("\ufeff").rstrip("\x1a\0")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes) -> str:
    for marks, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(marks):
            return data.decode(encoding, errors="replace")
    # With no mark, UTF-16 is known by the high byte of each Latin letter, which is zero.
    for high_bytes, encoding in ((data[1:400:2], "utf-16-le"), (data[:400:2], "utf-16-be")):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return data.decode(encoding, errors="replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")
