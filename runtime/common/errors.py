"""The errors and the warning that users see. Each message gives the cause and the remedy."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class QnnobsError(Exception):
    """Base of every error that qnnobs raises on purpose."""


class InputError(QnnobsError, ValueError):
    """A file, array or option cannot be used. Commands exit with 2."""


class RunError(QnnobsError, RuntimeError):
    """The input was sound, but a solver, device or disk failed. Commands exit with 1."""


class QnnobsWarning(UserWarning):
    """The result stands, with a caveat. Commands print these on standard error."""


def warn(message: str) -> None:
    warnings.warn(message, QnnobsWarning, stacklevel=3)


@contextmanager
def located(where: object) -> Iterator[None]:
    """Put `where`, such as a file name, in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
