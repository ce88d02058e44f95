"""What fitting says of a named parameter."""

from typing import NamedTuple


class Parameter(NamedTuple):
    guess: float
    value: float
    uncertainty: float | None  # a rough standard deviation; None if it was held at its guess
