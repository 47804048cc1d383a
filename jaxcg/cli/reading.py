"""A user's file as bytes: unpacked, and if it is text, in one encoding with one line end."""

import bz2
import codecs
import gzip
import io
import pathlib
import re
import zlib
from collections.abc import Iterable
from typing import Any

_BARE_POWER = re.compile(r"(\.[0-9]+)([-+][0-9]{3})(?![\w.])")


class Pieces(io.RawIOBase):
    """A stream of several buffers, which spares the copy that would join them."""

    def __init__(self, pieces: Iterable[bytes | memoryview]) -> None:
        self._rest, self._current = filter(None, pieces), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        current = self._current or memoryview(next(self._rest, b""))
        count = min(len(buffer), len(current))
        buffer[:count], self._current = current[:count], current[count:]
        return count


def read_bytes(path: str) -> bytes:
    """The content, whatever the suffix says. Raises a ValueError of one line."""
    try:
        raw = pathlib.Path(path).read_bytes()
        if raw.startswith(b"\x1f\x8b"):
            return gzip.decompress(raw)
        return bz2.decompress(raw) if raw.startswith(b"BZh") else raw
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise ValueError(f"cannot be read: {getattr(error, 'strerror', None) or error}") from None


def as_utf8(raw: bytes) -> bytes:
    """Text with no byte-order mark, and lines that end in a line feed."""
    encoding = _wide_encoding(raw)
    if encoding or not raw.isascii():
        try:
            text = raw.decode(encoding or "utf-8", "replace" if encoding else "strict")
        except UnicodeDecodeError:  # A wrong guess can harm only words; numbers are ASCII.
            text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
        raw = text.lstrip("\ufeff").encode()
    if b"\r" in raw:
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw.rstrip(b"\x1a")  # DOS's end of file.


def with_exponent_letters(text: str) -> str:
    """Fortran drops the E to make room for a third digit, as in 0.25-100."""
    return _BARE_POWER.sub(r"\1e\2", text)


def _wide_encoding(raw: bytes) -> str | None:
    """Without a byte-order mark, the zero bytes of a first character in ASCII tell."""
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        first = raw[: len(" ".encode(encoding))].decode(encoding, "replace")
        if first == "\ufeff" or "\t" <= first <= "~":
            return encoding
    return None
