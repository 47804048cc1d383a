"""Optional dependencies."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def needs_extra(extra: str, package: str) -> Iterator[None]:
    """Turns a failed import inside it into advice on what to install."""
    try:
        yield
    except ImportError as error:
        advice = f"This needs {package}: run `pip install {package}`, or install jaxcg[{extra}]."
        raise ImportError(advice) from error
