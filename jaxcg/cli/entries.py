"""Checking the entries of a Matrix Market file, at near the speed of SciPy's reader.

That reader takes "1,5" as 1, so it may only convert lines that have passed. A regular expression
takes many times as long as it does. Here all lines of a block are matched at once, by parallel bit
streams: bit i of an integer stands for byte i, and a cursor is a set bit in each line. Adding the
bits of a class of characters carries every cursor to the end of its run of them.
"""

import io
from collections.abc import Iterator, Sequence

import numpy as np

from jaxcg.cli.reading import with_exponent_letters

_BLOCK = 1 << 18  # Bytes that stay in the cache through all passes over them.
_FORTRAN = bytes.maketrans(b"dD", b"ee")
# Three bits for each class of characters, as making a stream costs far more than combining two.
_CLASSES = {
    b"0123456789": 0b100, b" \t": 0b010, b"\n": 0b001,
    b".": 0b110, b"dDeE": 0b101, b"-": 0b011, b"+": 0b111,
}  # fmt: skip
_CLASS_OF = bytes(sum(bits for each, bits in _CLASSES.items() if i in each) for i in range(256))


def data_lines(text: bytes, start: int = 0) -> Iterator[tuple[int, str, int]]:
    """The number, the words and the end of each line from `start` on that is no comment."""
    stream = io.BytesIO(text)
    stream.seek(start)
    for number, line in enumerate(stream, text.count(b"\n", 0, start) + 1):
        if words := _words(line):
            yield number, words, stream.tell()


def checked_entries(
    text: bytes, start: int, numbers: Sequence[str], kind: str
) -> tuple[int, list[bytes | memoryview]]:
    """How many entries follow `start`, and their text in pieces that SciPy reads rightly.

    `numbers` says what each line holds: any of "unsigned", "integer" and "real".
    """
    count, pieces = 0, []
    while start < len(text):
        end = text.find(b"\n", start + _BLOCK) + 1 or len(text)
        block: bytes | memoryview = memoryview(text)[start:end]
        lines = _Lines(block)
        if text[end - 1] != ord("\n") or lines.mismatches(numbers):
            block = "".join(_words(line) + "\n" for line in io.BytesIO(block)).encode()
            lines = _Lines(block)
            if wrong := lines.mismatches(numbers):
                block = with_exponent_letters(block.decode()).encode()
                lines = _Lines(block)
                wrong = lines.mismatches(numbers)
            if wrong:
                before = (lines.ends & ((wrong & -wrong) - 1)).bit_count()
                line = text.count(b"\n", 0, start) + before + 1
                raise ValueError(f"line {line} is not a finite {kind} entry")
        leading_plus = lines.plus & (lines.exponent << 1) != lines.plus
        if leading_plus or any(text.find(letter, start, end) >= 0 for letter in b"dD"):
            block = bytes(block).translate(_FORTRAN, b"+")
        count += lines.firsts.bit_count()
        pieces.append(block)
        start = end
    return count, pieces


def _words(line: bytes) -> str:
    words = " ".join(line.decode().split())
    return "" if words.startswith("%") else words


class _Lines:
    """Where a block of whole lines has each class of characters."""

    def __init__(self, block: bytes | memoryview) -> None:
        codes = np.frombuffer(bytes(block).translate(_CLASS_OF), np.uint8)
        a, b, c = (_bits(codes & plane) for plane in (0b100, 0b010, 0b001))
        ab, ac, self.sign = a & b, a & c, b & c
        self.plus = ab & c
        self.point, self.exponent = ab ^ self.plus, ac ^ self.plus
        self.digit = a ^ (ab | ac)
        self.space, self.ends = b ^ (ab | self.sign), c ^ (ac | self.sign)
        starts = (self.ends << 1 | 1) ^ (1 << len(codes) if block[-1] == ord("\n") else 0)
        self.firsts = _outside(_past_any(starts, self.space), self.ends)  # Blank lines have none.

    def mismatches(self, numbers: Sequence[str]) -> int:
        """A bit at the end of each line that is neither blank nor an entry."""
        cursors = self._past_number(self.firsts, numbers[0])
        for number in numbers[1:]:
            cursors = self._past_number(_past_some(cursors, self.space), number)
        matched = _past_any(cursors, self.space)
        # From a line's first character, this carry runs to its end.
        within = _outside((1 << self.ends.bit_length()) - 1, self.ends)
        return _outside(_past_any(self.firsts, within), matched)

    def _past_number(self, cursors: int, number: str) -> int:
        cursors += cursors & (self.plus if number == "unsigned" else self.sign)
        whole = _past_some(cursors, self.digit)
        if number != "real":
            return whole
        bare_fraction = _past_some((cursors & self.point) << 1, self.digit)
        cursors = _past_any(whole + (whole & self.point), self.digit) | bare_fraction
        power = (cursors & self.exponent) << 1
        return _outside(cursors, self.exponent) | self._past_number(power, "integer")


def _bits(mask: np.ndarray) -> int:
    return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")


def _outside(cursors: int, characters: int) -> int:
    return cursors ^ (cursors & characters)


def _past_any(cursors: int, characters: int) -> int:
    return _outside(cursors + characters, characters)


def _past_some(cursors: int, characters: int) -> int:
    """Drops the cursors that are not at one of the characters."""
    return _past_any(cursors & characters, characters)
