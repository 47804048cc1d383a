"""Writing the file of `--output`: all of it, or nothing."""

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
    """Raises a ValueError of one line now, so that no solve is spent in vain."""
    if _format(path) not in SUFFIXES:
        raise ValueError(f"must end in one of {', '.join(SUFFIXES)}, with or without .gz")
    with _draft(path) as (draft, target):
        if os.path.lexists(target):  # Also a loop of links.
            if any(os.path.exists(each) and target.samefile(each) for each in inputs):
                raise ValueError("is also an input; give the output another name")
            if not target.is_file():
                raise ValueError("cannot be written: it is not a regular file")
            if not os.access(target, os.W_OK):
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        draft.touch()


def write_output(path: str, x: np.ndarray) -> None:
    content = _encoded(x, _format(path))
    content = gzip.compress(content) if path.lower().endswith(".gz") else content
    with _draft(path) as (draft, target):
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)


def _format(path: str) -> str:
    return os.path.splitext(path.lower().removesuffix(".gz"))[1]


@contextlib.contextmanager
def _draft(path: str) -> Iterator[tuple[pathlib.Path, pathlib.Path]]:
    """A spare name, and the file behind any links. They share a folder, so renaming is atomic."""
    target = pathlib.Path(os.path.realpath(path))
    draft = target.with_name(f".jaxcg-{secrets.token_hex(8)}")
    try:
        yield draft, target
    except OSError as error:
        raise ValueError(f"cannot be written: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _encoded(x: np.ndarray, suffix: str) -> bytes:
    stream, columns = io.BytesIO(), x.reshape(len(x), -1)
    if suffix == ".npy":
        np.save(stream, x)
    elif suffix == ".mtx":
        scipy.io.mmwrite(stream, columns, symmetry="general")
    else:
        # Always with a point and 17 digits, so that nothing reads as an index or as thousands.
        number = "%.16e%+.16ej" if np.iscomplexobj(x) else "%.16e"
        np.savetxt(stream, columns, _SEPARATORS[suffix].join([number] * columns.shape[1]))
    return stream.getvalue()
