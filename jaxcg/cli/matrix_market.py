"""Reading a user's Matrix Market file for `python -m jaxcg`."""

import io
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from jaxcg.cli.entries import checked_entries, data_lines
from jaxcg.cli.reading import Pieces, as_utf8, read_bytes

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
