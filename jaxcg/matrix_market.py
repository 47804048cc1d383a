"""Reading a user's Matrix Market file for `python -m jaxcg`."""

import bz2
import codecs
import gzip
import io
import pathlib
import re
import zlib

import numpy as np
import scipy.io
import scipy.sparse

# SciPy reads "1,5" as 1 and ignores a column too many, so the data is checked first.
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_INTEGER = r"[-+]?\d+"
_VALUES = {"pattern": [], "integer": [_INTEGER], "complex": [_NUMBER] * 2}


def read_hermitian(path: str) -> scipy.sparse.csr_array:
    """The matrix in the file. Raises a ValueError of one line if CG cannot take it."""
    try:
        text = _tidied(_decoded(pathlib.Path(path).read_bytes()))
        matrix = scipy.sparse.csr_array(scipy.io.mmread(io.StringIO(text), spmatrix=False))
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"cannot be read: {getattr(error, 'strerror', None) or error}") from None
    except (ValueError, OverflowError, RuntimeError, MemoryError) as error:
        raise ValueError(f"is not a Matrix Market matrix: {' '.join(str(error).split())}") from None
    rows, columns = matrix.shape
    if rows != columns or not rows:
        raise ValueError(f"is {rows} x {columns}; CG needs a square matrix with at least one row")
    matrix = matrix * 1.0
    if not np.isfinite(matrix.data).all():
        raise ValueError("has an entry that is not finite")
    # Loose enough for a symmetric matrix that was computed or printed in single precision.
    if abs(matrix - matrix.conj().T).max() > 1e-6 * abs(matrix).max():
        raise ValueError("is not symmetric (or Hermitian), which CG needs")
    return matrix


def _decoded(raw: bytes) -> str:
    if raw.startswith(b"\x1f\x8b"):
        raw = gzip.decompress(raw)
    elif raw.startswith(b"BZh"):
        raw = bz2.decompress(raw)
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only comments may be in another code page; the data is checked.
    return raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")


def _tidied(text: str) -> str:
    """The banner, the sizes and the entries, one checked entry to a line."""
    numbered = enumerate(re.split(r"\r\n?|\n", text.lower().rstrip("\x1a")), 1)
    lines = [(number, " ".join(line.split())) for number, line in numbered if line.strip()]
    banner = lines[0][1].split() if lines else []
    if len(banner) != 5 or banner[0] != "%%matrixmarket":
        raise ValueError("it must begin like '%%MatrixMarket matrix coordinate real symmetric'")
    indices = [r"\d+"] * 2 if banner[2] == "coordinate" else []
    entry = re.compile(" ".join(indices + _VALUES.get(banner[3], [_NUMBER])), re.ASCII)
    # Fortran writes its exponents with a D.
    data = [(number, line.replace("d", "e")) for number, line in lines if line[0] != "%"]
    for number, line in data[1:]:
        if not entry.fullmatch(line):
            raise ValueError(f"line {number} is not a finite {banner[2]} {banner[3]} entry")
    body = "\n".join(line for _, line in data).replace("+", "")
    return f"%%MatrixMarket {' '.join(banner[1:])}\n{body}\n"
