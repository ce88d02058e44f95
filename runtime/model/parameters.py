"""[parameters]: each one's guess, and what else is known of it before the logs are seen."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from qnnobs.runtime.common import limits
from qnnobs.runtime.common.errors import InputError, located
from qnnobs.runtime.common.text import suggestion
from qnnobs.runtime.formulas import tables
from qnnobs.runtime.formulas.tables import Formula

Entry = Formula | Mapping[str, Formula]  # a bare guess, or a table of _KEYS
_KEYS = ("guess", "tolerance", "min", "max")
_EXAMPLE = '{ guess = 2, tolerance = "5%" }'


class Stated(NamedTuple):
    tolerance: Formula | None = None  # two standard deviations: a size, or text such as "5%"
    min: float = -math.inf
    max: float = math.inf

    def deviation(self, guess: float) -> float:
        """The standard deviation of that guess, and NaN if none was stated."""
        if isinstance(self.tolerance, str):
            return abs(guess) * float(self.tolerance.removesuffix("%")) / 200
        return self.tolerance / 2 if self.tolerance else math.nan

    def entry(self, guess: Formula) -> Entry:
        """As the plant file has it."""
        given = {k: v for k, v in self._asdict().items() if v != self._field_defaults[k]}
        return {"guess": guess, **given} if given else guess


def checked(
    given: Any, constants: Mapping[str, float]
) -> tuple[dict[str, float], dict[str, Stated]]:
    """Each parameter's guess, and the rest of its entry. Raises InputError."""
    guesses, stated = dict[str, float](), dict[str, Stated]()
    for name, entry in tables.named("parameters", given, limits.MAX_PARAMETERS).items():
        with located(tables.entry("parameters", name)):
            guesses[name], stated[name] = _entry(entry, constants)
    return guesses, stated


def _entry(given: Any, constants: Mapping[str, float]) -> tuple[float, Stated]:
    if not isinstance(given, Mapping):
        return tables.value(given, constants), Stated()
    if unknown := [str(key) for key in given if key not in _KEYS]:
        raise InputError(f"unknown key {unknown[0]!r:.60}. {suggestion(unknown[0], _KEYS)}")
    if "guess" not in given:
        raise InputError(f"it has no guess. Write it like {_EXAMPLE}")
    entry = tables.table("parameters", given)
    numbers = {k: tables.value(v, constants) for k, v in entry.items() if k != "tolerance"}
    guess = numbers.pop("guess")
    tolerance = _tolerance(entry["tolerance"], guess, constants) if "tolerance" in entry else None
    stated = Stated(tolerance, **numbers)
    if not stated.min < stated.max:
        raise InputError(
            f"min is {stated.min:g} and max is {stated.max:g}, which leaves nothing to fit. "
            "Give a min below the max, or move a known value to [constants]"
        )
    if not stated.min <= guess <= stated.max:
        raise InputError(
            f"the guess, {guess:.12g}, is outside {stated.min:.12g} to {stated.max:.12g}. "
            "Change it, or the min or max"
        )
    return guess, stated


def _tolerance(given: Formula, guess: float, constants: Mapping[str, float]) -> Formula:
    text = given.strip().removeprefix("\N{PLUS-MINUS SIGN}") if isinstance(given, str) else ""
    size = tables.value(text.removesuffix("%") or given, constants)
    if not size > 0:
        raise InputError(
            f"the tolerance is {given!r:.60}. Give one above zero, or move a value that is "
            "known exactly to [constants]"
        )
    if not text.endswith("%"):
        return size
    if not guess:
        raise InputError("a share of a guess of zero is zero. Give the tolerance in its own unit")
    return f"{size:.15g}%"
