"""Reading a Matrix Market file, with a check of every line.

`scipy.io.mmread` is fast but lenient: it reads "1,5" as 1, pads an array that is too short, and
doubles the entries of a symmetric file that lists both triangles. So it only converts numbers
that have been checked here. The readers raise a ValueError of one line for a file they refuse.
"""

import io
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from jaxcg.cli.reading import as_utf8, read_bytes, with_exponent_letters

_UNSIGNED, _INTEGER = rb"\+?\d+", rb"[-+]?\d+"
_REAL = rb"[-+]?(\d+(\.\d*)?|\.\d+)([dDeE][-+]?\d+)?"  # Fortran writes exponents with a D.
# For each field that a header may name, the numbers that make up one value.
_FIELDS = {
    "real": [_REAL],
    "double": [_REAL],
    "complex": [_REAL, _REAL],
    "integer": [_INTEGER],
    "unsigned-integer": [_UNSIGNED],
    "pattern": [],
}
# For each symmetry, how entry (j, i) follows from entry (i, j).
_SYMMETRIES: dict[str, Callable[[Any], Any]] = {
    "symmetric": lambda x: x,
    "hermitian": lambda x: x.conj(),
    "skew-symmetric": lambda x: -x,
}
_BLOCK_BYTES = 1 << 18  # Few enough to stay in the cache while they are checked.
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"000000000")


def read_matrix(path: str) -> scipy.sparse.csr_array:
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
            matrix = _parse(text)
    except (ValueError, OverflowError, RuntimeError, MemoryError) as error:
        raise ValueError(f"is not a Matrix Market matrix: {' '.join(str(error).split())}") from None
    if not np.isfinite(matrix.data).all():
        raise ValueError("has an entry that is not finite")
    return matrix


def _parse(text: bytes) -> scipy.sparse.csr_array:
    storage, field, symmetry = _parse_banner(text)
    _, sizes, start = next(_data_lines(text), (0, "", 0))
    indices = [_UNSIGNED, _UNSIGNED] if storage == "coordinate" else []
    if not re.fullmatch(r"\+?\d+( \+?\d+)" + ("{2}" if indices else ""), sizes):
        wanted = "rows, columns and entries" if indices else "rows and columns"
        raise ValueError(f"the first line after the comments must give the numbers of {wanted}")
    height, width, *count = map(int, sizes.split())
    if symmetry != "general" and height != width:
        raise ValueError(f"it is {symmetry}, yet {height} x {width}")

    found, blocks = _check_entries(text, start, indices + _FIELDS[field], f"{storage} {field}")
    skew = int(symmetry == "skew-symmetric")  # Then the diagonal is not listed.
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
            entries = _convert(storage, field, f"{height} {width} {found}", blocks)
        except (ValueError, OverflowError):
            _check_bounds(text, start, height, width)
            raise
    else:  # An array is listed column by column.
        whole = symmetry == "general"
        columns, rows = divmod(np.arange(found), height) if whole else np.triu_indices(height, skew)
        entries = _convert(storage, field, f"{found} 1", blocks).ravel(), (rows, columns)
    # Duplicates add up, as in an assembly of finite elements.
    matrix = scipy.sparse.csr_array(entries, (height, width))
    matrix = matrix.sign() if field == "pattern" else matrix
    return matrix if symmetry == "general" else _fill_other_triangle(matrix, symmetry)


def _parse_banner(text: bytes) -> list[str]:
    """The storage, the field and the symmetry that the first line names."""
    lines = (line.decode().lower().split() for line in io.BytesIO(text))
    words = next(filter(None, lines), [])
    if len(words) != 5 or words[:2] != ["%%matrixmarket", "matrix"]:
        raise ValueError("it must begin like '%%MatrixMarket matrix coordinate real symmetric'")
    choices = ("coordinate", "array"), _FIELDS, ("general", *_SYMMETRIES)
    for word, known in zip(words[2:], choices, strict=True):
        if word not in known:
            raise ValueError(f"its first line has {word!r} in place of one of {', '.join(known)}")
    if words[2:4] == ["array", "pattern"]:
        raise ValueError("an array cannot be a pattern")
    return words[2:]


def _data_lines(text: bytes, start: int = 0) -> Iterator[tuple[int, str, int]]:
    """Yields the number, the words and the end offset of each line that is no blank or comment."""
    stream = io.BytesIO(text)
    stream.seek(start)
    for number, line in enumerate(stream, text.count(b"\n", 0, start) + 1):
        if (words := " ".join(line.decode().split())) and not words.startswith("%"):
            yield number, words, stream.tell()


def _check_entries(
    text: bytes, start: int, numbers: list[bytes], kind: str
) -> tuple[int, list[bytes | memoryview]]:
    """Counts the entries after `start`, and returns their text in blocks that SciPy can read.

    Each line must hold one number for each of the patterns in `numbers`. To match every line
    would be slow. But with all digits replaced by zero, a block has only a few distinct lines,
    and it is enough to match those forms.
    """
    is_entry = re.compile(rb"[ \t]*%b[ \t]*\n" % rb"[ \t]+".join(numbers)).fullmatch

    def forms_in(block: bytes) -> set[bytes]:
        return set(io.BytesIO(block.translate(_DIGITS_TO_ZERO)))

    def tidy(lines: Iterable[str]) -> bytes:
        return with_exponent_letters("".join(words + "\n" for words in lines)).encode()

    count, blocks = 0, []
    while start < len(text):
        end = text.find(b"\n", start + _BLOCK_BYTES) + 1 or len(text)
        block: bytes | memoryview = memoryview(text)[start:end]
        forms = forms_in(bytes(block))
        if not all(map(is_entry, forms)):  # Perhaps just a comment, or an unusual space.
            block = tidy(words for _, words, _ in _data_lines(bytes(block)))
            forms = forms_in(block)
            if not all(map(is_entry, forms)):
                wrong = (n for n, line, _ in _data_lines(text, start) if not is_entry(tidy([line])))
                raise ValueError(f"line {next(wrong)} is not a finite {kind} entry")
        if re.search(rb"[dD]|(?<![eE])\+", b"".join(forms)):  # SciPy reads no D or leading plus.
            block = bytes(block).translate(bytes.maketrans(b"dD", b"ee"), delete=b"+")
        count += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
        blocks.append(block)
        start = end
    return count, blocks


def _convert(storage: str, field: str, sizes: str, blocks: list[bytes | memoryview]) -> Any:
    """The entries as SciPy reads them. The header says "general", so that it mirrors none."""
    field = field if field in ("complex", "pattern") else "real"
    header = f"%%MatrixMarket matrix {storage} {field} general\n{sizes}\n".encode()
    stream = io.BufferedReader(_ChainedStream([header, *blocks]), _BLOCK_BYTES)
    return scipy.io.mmread(stream, spmatrix=False)


class _ChainedStream(io.RawIOBase):
    """Reads several buffers one after another. To join them would copy the whole file."""

    def __init__(self, buffers: Iterable[bytes | memoryview]) -> None:
        self._rest, self._current = filter(None, buffers), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        current = self._current or memoryview(next(self._rest, b""))
        count = min(len(buffer), len(current))
        buffer[:count], self._current = current[:count], current[count:]
        return count


def _check_bounds(text: bytes, start: int, height: int, width: int) -> None:
    for number, words, _ in _data_lines(text, start):
        row, column = map(int, words.split()[:2])
        if not (1 <= row <= height and 1 <= column <= width):
            raise ValueError(f"line {number} is outside {height} x {width}")


def _fill_other_triangle(listed: scipy.sparse.csr_array, symmetry: str) -> scipy.sparse.csr_array:
    """The whole matrix. The file may list one entry of each mirrored pair, or both of all."""
    off_diagonal = listed.copy()
    row_of = np.arange(listed.shape[0], dtype=listed.indices.dtype).repeat(np.diff(listed.indptr))
    off_diagonal.data[listed.indices == row_of] = 0
    mirrored = _SYMMETRIES[symmetry](off_diagonal.T.tocsr())
    if (listed.indices <= row_of).all():  # The usual case: only the lower triangle is listed.
        return listed + mirrored
    rows, columns = (off_diagonal != 0).multiply(mirrored != 0).nonzero()
    if not len(rows):
        return listed + mirrored
    if _differ(off_diagonal, mirrored):
        i, j = rows[0] + 1, columns[0] + 1
        raise ValueError(
            f"it is {symmetry} and lists entries in both triangles, such as ({i}, {j}) and "
            f"({j}, {i}), but the triangles differ; list only one"
        )
    return listed


def _differ(matrix: Any, other: Any) -> bool:
    """Whether two matrices differ by more than rounding to single precision would explain."""
    other = other.tocsr()
    gap = (matrix - other).tocoo()
    if not gap.nnz:
        return False
    # Each row and column has its own scale, or one large entry would hide all small differences.
    scale = np.sqrt(np.maximum(*(abs(each).max(axis=1).toarray() for each in (matrix, other))))
    return bool((abs(gap.data) > 1e-6 * scale[gap.row] * scale[gap.col]).any())
