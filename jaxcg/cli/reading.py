"""The first steps in reading any input file: decompressing it, and normalising its text."""

import bz2
import codecs
import gzip
import pathlib
import re
import zlib

_EXPONENT_WITHOUT_LETTER = re.compile(r"(\.[0-9]+)([-+][0-9]{3})(?![\w.])")


def read_bytes(path: str) -> bytes:
    """The file's content, decompressed if its first bytes say so, or else a ValueError."""
    try:
        raw = pathlib.Path(path).read_bytes()
        if raw.startswith(b"\x1f\x8b"):
            return gzip.decompress(raw)
        return bz2.decompress(raw) if raw.startswith(b"BZh") else raw
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise ValueError(f"cannot be read: {getattr(error, 'strerror', None) or error}") from None


def as_utf8(raw: bytes) -> bytes:
    """Converts text to UTF-8, with no byte-order mark and with line feeds as line ends."""
    encoding = _wide_encoding(raw)
    if encoding or not raw.isascii():
        try:
            text = raw.decode(encoding or "utf-8", "replace" if encoding else "strict")
        except UnicodeDecodeError:  # A wrong guess can harm only words; numbers are ASCII.
            text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
        raw = text.lstrip("\ufeff").encode()
    if b"\r" in raw:
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw.rstrip(b"\x1a")  # DOS marks the end of a file with this byte.


def with_exponent_letters(text: str) -> str:
    """Restores the E that Fortran drops from an exponent of three digits, as in 0.25-100."""
    return _EXPONENT_WITHOUT_LETTER.sub(r"\1e\2", text)


def _wide_encoding(raw: bytes) -> str | None:
    """Detects UTF-16 or UTF-32, from a byte-order mark or a first character that is ASCII."""
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        first = raw[: len(" ".encode(encoding))].decode(encoding, "replace")
        if first == "\ufeff" or "\t" <= first <= "~":
            return encoding
    return None
