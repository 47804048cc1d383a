"""Reading the file of `--rhs`, in whichever format its content shows."""

import csv
import io
import re
import tokenize
from typing import Any

import numpy as np

from jaxcg.cli.matrix_market import parse_matrix
from jaxcg.cli.reading import as_utf8, read_bytes
from jaxcg.cli.table import parse_table


def read_right_hand_side(path: str, height: int, decimal: str | None = None) -> np.ndarray:
    """A vector or columns of this height. Raises a ValueError of one line."""
    raw = read_bytes(path)
    b: Any = _from_npy(raw) if raw.startswith(b"\x93NUMPY") else _from_text(raw, height, decimal)
    if b.ndim not in (1, 2) or 0 in b.shape:
        raise ValueError(f"has shape {b.shape}; it must hold a vector, or one or more columns")
    if b.shape[0] != height and b.shape != (1, height):
        if b.ndim == 1 or 1 in b.shape:
            raise ValueError(f"has {max(b.shape)} values, but the matrix has {height} rows")
        advice = "; save each right-hand side as a column" if b.shape[1] == height else ""
        found = "{} rows of {} values".format(*b.shape)
        raise ValueError(f"has {found}, but the matrix has {height} rows{advice}")
    b = b if isinstance(b, np.ndarray) else b.toarray()
    with np.errstate(over="ignore"):  # An infinite entry is reported below.
        b = (b if len(b) == height else b.T).astype(complex if b.dtype.kind == "c" else float)
    if not np.isfinite(b).all():
        row = np.argwhere(~np.isfinite(b))[0, 0] + 1
        raise ValueError(f"has a value that is not finite, in row {row} counting from 1")
    return b


def _from_npy(raw: bytes) -> np.ndarray:
    try:
        array = np.load(stream := io.BytesIO(raw), allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, TypeError, tokenize.TokenError) as error:
        if "allow_pickle" in str(error):
            raise ValueError(
                "holds pickled objects, which could run code; save an array of floats"
            ) from None
        raise ValueError(f"is a damaged .npy file: {' '.join(str(error).split())}") from None
    if stream.read(6) == b"\x93NUMPY":
        raise ValueError("holds several arrays; save one, with a column for each right-hand side")
    if array.dtype.kind not in "biufc":
        raise ValueError(f"holds values of type {array.dtype}, not plain numbers")
    return array


def _from_text(raw: bytes, height: int, decimal: str | None) -> Any:
    text = as_utf8(raw)
    # Also a damaged banner, lest the sizes and indices below it pass for values.
    if re.search(rb"(?i)% ?matrix ?market\W+(matrix|vector)\W+(array|coord)", text[:4096]):
        return parse_matrix(text)
    if re.search(rb"[\x00-\x08]", text):
        raise ValueError(
            "is a binary file, such as a workbook, an archive or a pickle; save it as text, "
            ".npy or Matrix Market"
        )
    try:
        return parse_table(text.decode(), height, decimal)
    except csv.Error as error:
        raise ValueError(f"has a quote that is not closed: {error}") from None
