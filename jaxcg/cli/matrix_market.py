"""Checking the entries of a Matrix Market file, at near the speed of SciPy's reader.

That reader takes "1,5" as 1, so it may only convert lines that have passed. A regular expression
takes many times as long as it does. Here all lines of a block are matched at once, by parallel bit
streams: bit i of an integer stands for byte i, and a cursor is a set bit in each line. Adding the
bits of a class of characters carries every cursor to the end of its run of them.

Reading a user's Matrix Market file for `python -m jaxcg`.
"""

import io
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from jaxcg.cli.reading import Pieces, as_utf8, read_bytes, with_exponent_letters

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


_VALUES = {
    "real": ["real"],
    "double": ["real"],
    "complex": ["real"] * 2,
    "integer": ["integer"],
    "unsigned-integer": ["unsigned"],
    "pattern": [],
}
_MIRRORS: dict[str, Callable[[Any], Any]] = {
    "symmetric": lambda x: x,
    "hermitian": lambda x: x.conj(),
    "skew-symmetric": lambda x: -x,
}


def read_matrix(path: str) -> scipy.sparse.csr_array:
    """The matrix in the file. Like the other readers, it raises a ValueError of one line."""
    matrix = parse_matrix(as_utf8(read_bytes(path)))
    if 0 in matrix.shape:
        raise ValueError(
            "is {} x {}; a matrix needs at least one row and one column".format(*matrix.shape)
        )
    return matrix


def read_square(path: str, solver: str) -> scipy.sparse.csr_array:
    matrix = parse_matrix(as_utf8(read_bytes(path)))
    rows, columns = matrix.shape
    if rows != columns or not rows:
        advice = "; --solver cgls finds a least-squares solution" if rows and columns else ""
        raise ValueError(
            f"is {rows} x {columns}; {solver} needs a square matrix with at least one row{advice}"
        )
    return matrix


def read_hermitian(path: str, solver: str = "CG") -> scipy.sparse.csr_array:
    matrix = read_square(path, solver)
    if is_hermitian(matrix):
        return matrix
    if (scipy.sparse.triu(matrix, 1).nnz == 0) != (scipy.sparse.tril(matrix, -1).nnz == 0):
        raise ValueError(
            "is not symmetric: it lists one triangle, but is marked as general; mark it as "
            "symmetric, or if it is triangular use --solver bicgstab"
        )
    raise ValueError(
        f"is not symmetric (or Hermitian), which {solver} needs; use --solver bicgstab"
    )


def is_hermitian(matrix: scipy.sparse.csr_array) -> bool:
    return not _differ(matrix, matrix.conj(copy=False).T)


def parse_matrix(text: bytes) -> scipy.sparse.csr_array:
    try:
        with np.errstate(all="ignore"):  # An infinite entry is reported below.
            matrix = _parsed(text)
    except (ValueError, OverflowError, RuntimeError, MemoryError) as error:
        raise ValueError(f"is not a Matrix Market matrix: {' '.join(str(error).split())}") from None
    if not np.isfinite(matrix.data).all():
        raise ValueError("has an entry that is not finite")
    return matrix


def _parsed(text: bytes) -> scipy.sparse.csr_array:
    # SciPy's reader would pad a short array, and double what both triangles list.
    lines = (line.decode().lower() for line in io.BytesIO(text))
    storage, field, symmetry = _banner(next(filter(str.strip, lines), ""))
    _, sizes, start = next(data_lines(text), (0, "", 0))
    indices = ["unsigned"] * 2 if storage == "coordinate" else []
    if not re.fullmatch(r"\+?\d+( \+?\d+)" + ("{2}" if indices else ""), sizes):
        wanted = "rows, columns and entries" if indices else "rows and columns"
        raise ValueError(f"the first line after the comments must give the numbers of {wanted}")
    height, width, *count = map(int, sizes.split())
    if symmetry != "general" and height != width:
        raise ValueError(f"it is {symmetry}, yet {height} x {width}")

    found, pieces = checked_entries(text, start, indices + _VALUES[field], f"{storage} {field}")
    skew = int(symmetry == "skew-symmetric")
    triangle = (height - skew) * (height - skew + 1) // 2
    expected = count[0] if indices else height * width if symmetry == "general" else triangle
    if found != expected:
        both = not indices and found == height * width
        advice = "; it lists both triangles, so mark it as general" if both else ""
        raise ValueError(
            f"it holds {found} entries, but its header ({height} x {width}, {symmetry}) "
            f"calls for {expected}{advice}"
        )

    if not found:
        return scipy.sparse.csr_array((height, width))
    if indices:
        try:
            entries = _converted(storage, field, f"{height} {width} {found}", pieces)
        except (ValueError, OverflowError):
            _check_bounds(text, start, height, width)
            raise
    else:  # Column by column.
        whole = symmetry == "general"
        columns, rows = divmod(np.arange(found), height) if whole else np.triu_indices(height, skew)
        entries = _converted(storage, field, f"{found} 1", pieces).ravel(), (rows, columns)
    # Duplicates add up, as in an assembly of finite elements.
    matrix = scipy.sparse.csr_array(entries, (height, width))
    matrix = matrix.sign() if field == "pattern" else matrix
    return matrix if symmetry == "general" else _completed(matrix, symmetry)


def _banner(line: str) -> list[str]:
    words = line.split()
    if len(words) != 5 or words[:2] != ["%%matrixmarket", "matrix"]:
        raise ValueError("it must begin like '%%MatrixMarket matrix coordinate real symmetric'")
    choices = ("coordinate", "array"), _VALUES, ("general", *_MIRRORS)
    for word, known in zip(words[2:], choices, strict=True):
        if word not in known:
            raise ValueError(f"its first line has {word!r} in place of one of {', '.join(known)}")
    if words[2:4] == ["array", "pattern"]:
        raise ValueError("an array cannot be a pattern")
    return words[2:]


def _converted(storage: str, field: str, sizes: str, pieces: list[bytes | memoryview]) -> Any:
    """SciPy's reading of the entries, under a header with which it mirrors none."""
    field = field if field in ("complex", "pattern") else "real"
    header = f"%%MatrixMarket matrix {storage} {field} general\n{sizes}\n".encode()
    stream = io.BufferedReader(Pieces([header, *pieces]), 1 << 18)
    return scipy.io.mmread(stream, spmatrix=False)


def _check_bounds(text: bytes, start: int, height: int, width: int) -> None:
    for number, words, _ in data_lines(text, start):
        row, column = map(int, words.split()[:2])
        if not (1 <= row <= height and 1 <= column <= width):
            raise ValueError(f"line {number} is outside {height} x {width}")


def _completed(listed: scipy.sparse.csr_array, symmetry: str) -> scipy.sparse.csr_array:
    """The whole matrix, from each pair of mirrored entries listed once, or all listed twice."""
    beside = listed.copy()
    own_rows = np.arange(listed.shape[0], dtype=listed.indices.dtype).repeat(np.diff(listed.indptr))
    beside.data[listed.indices == own_rows] = 0
    mirrored = _MIRRORS[symmetry](beside.T.tocsr())
    if (listed.indices <= own_rows).all():  # As the format asks, and quick to see.
        return listed + mirrored
    rows, columns = (beside != 0).multiply(mirrored != 0).nonzero()
    if not len(rows):
        return listed + mirrored
    if _differ(beside, mirrored):
        i, j = rows[0] + 1, columns[0] + 1
        raise ValueError(
            f"it is {symmetry} and lists entries in both triangles, such as ({i}, {j}) and "
            f"({j}, {i}), but the triangles differ; list only one"
        )
    return listed


def _differ(matrix: Any, other: Any) -> bool:
    other = other.tocsr()
    gap = (matrix - other).tocoo()
    if not gap.nnz:
        return False
    # By row and column, lest one large entry hide a difference among the small ones.
    scale = np.sqrt(np.maximum(*(abs(each).max(axis=1).toarray() for each in (matrix, other))))
    # Loose enough for a symmetric matrix that was computed or printed in single precision.
    return bool((abs(gap.data) > 1e-6 * scale[gap.row] * scale[gap.col]).any())
