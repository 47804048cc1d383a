"""Writing x to the file of `--output`, atomically: a failure leaves the old file as it was."""

import contextlib
import errno
import gzip
import io
import os
import pathlib
import secrets
import shutil
from collections.abc import Iterable, Iterator

import numpy as np
import scipy.io

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": " ", ".dat": " "}
SUFFIXES = (".mtx", ".npy", *_SEPARATORS)


def check_output(path: str, inputs: Iterable[str]) -> None:
    """Raises a ValueError if x could not be written to `path`. It is called before the solve."""
    if _suffix(path) not in SUFFIXES:
        raise ValueError(f"must end in one of {', '.join(SUFFIXES)}, with or without .gz")
    with _temporary_file(path) as (temporary, target):
        if os.path.lexists(target):  # Unlike `exists`, this is true of a loop of links.
            if any(os.path.exists(each) and target.samefile(each) for each in inputs):
                raise ValueError("is also an input; give the output another name")
            if not target.is_file():
                raise ValueError("cannot be written: it is not a regular file")
            if not os.access(target, os.W_OK):
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        temporary.touch()


def write_output(path: str, x: np.ndarray) -> None:
    content = _encode(x, _suffix(path))
    content = gzip.compress(content) if path.lower().endswith(".gz") else content
    with _temporary_file(path) as (temporary, target):
        with temporary.open("xb") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)


def _suffix(path: str) -> str:
    return os.path.splitext(path.lower().removesuffix(".gz"))[1]


@contextlib.contextmanager
def _temporary_file(path: str) -> Iterator[tuple[pathlib.Path, pathlib.Path]]:
    """Yields a temporary path, and `path` with links resolved. One folder makes renames atomic."""
    target = pathlib.Path(os.path.realpath(path))
    temporary = target.with_name(f".jaxcg-{secrets.token_hex(8)}")
    try:
        yield temporary, target
    except OSError as error:
        raise ValueError(f"cannot be written: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _encode(x: np.ndarray, suffix: str) -> bytes:
    stream, columns = io.BytesIO(), x.reshape(len(x), -1)
    if suffix == ".npy":
        np.save(stream, x)
    elif suffix == ".mtx":
        scipy.io.mmwrite(stream, columns, symmetry="general")
    else:
        # With a point and 17 digits, `--rhs` cannot mistake a number for an index or for thousands.
        number = "%.16e%+.16ej" if np.iscomplexobj(x) else "%.16e"
        np.savetxt(stream, columns, _SEPARATORS[suffix].join([number] * columns.shape[1]))
    return stream.getvalue()
