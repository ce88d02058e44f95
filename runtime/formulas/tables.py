"""Checking the tables of named numbers and formulas, and the names that they may use."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from qnnobs.runtime.common.errors import InputError, located
from qnnobs.runtime.common.limits import MAX_CONSTANTS, MAX_NAME_LENGTH
from qnnobs.runtime.common.text import printable, suggestion
from qnnobs.runtime.formulas.expressions import PI, is_name, names, parse, plain
from qnnobs.runtime.formulas.program import Builder, Variable

Formula = str | float  # as the user gave it


def table(title: str, given: Any, known: Iterable[str] | None = None) -> dict[str, Formula]:
    """A copy of a table, which may be None. Raises InputError for a key that is not `known`."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError(f"{title} must pair names with values. Write [{title}] on its own line")
    for name in given:
        if known is not None and name not in known:
            raise InputError(f"unknown name {name!r:.60} in [{title}]. {suggestion(name, known)}")
    return {k: v.item() if isinstance(v, np.generic) else v for k, v in given.items()}


def one_each(title: str, given: Any, keys: Sequence[str]) -> dict[str, Formula]:
    """A table in the order of `keys`. Raises InputError unless it has just those."""
    found = table(title, given, keys)
    if absent := [name for name in keys if name not in found]:
        raise InputError(f'[{title}] has nothing for {absent[0]!r}. Add {absent[0]} = "..." to it')
    return {name: found[name] for name in keys}


def entry(title: str, name: str) -> str:
    """Where a formula stands, for `located`."""
    return f"[{title}] {printable(name[:60])}"


def resolver(known: Iterable[str], barred: Mapping[str, str]) -> Callable[[str], str]:
    """For `parse`: accepts the `known` names, and says why one that is `barred` will not do."""
    by_plain = {plain(name): name for name in known}

    def resolve(name: str) -> str:
        if plain(name) in by_plain:
            return by_plain[plain(name)]
        if name in barred:
            raise InputError(f"{name!r} is {barred[name]}")
        remedy = suggestion(name, [*by_plain.values(), "pi"])
        if awkward := [n for n in by_plain.values() if not is_name(n) and name in n]:
            remedy = f"To use {awkward[0]!r} here, rename it with only letters, digits and _"
        raise InputError(f"unknown name {name!r:.60}. {remedy}")

    return resolve


def value(formula: Formula, constants: Mapping[str, float]) -> float:
    """The number that a formula of constants comes to. Raises InputError if it is not one."""
    number = Builder().expression(parse(formula, resolver(constants, {})), constants)
    assert not isinstance(number, Variable)
    return number


def number_or_parameter(
    formula: Any, constants: Mapping[str, float], parameters: Collection[str]
) -> Formula:
    """The name of a parameter, or else the `value`. Raises InputError if it is neither."""
    formula = formula.item() if isinstance(formula, np.generic) else formula
    if not isinstance(formula, str):
        return value(formula, {})
    tree = parse(formula, resolver([*constants, *parameters], {}))
    if isinstance(tree, str) and tree in parameters:
        return tree
    if any(name in parameters for name in names(tree)):
        raise InputError(f"in {formula!r:.60}, a parameter must stand alone. Give just its name")
    return value(formula, constants)


def named(title: str, given: Any, most: int) -> dict[str, Any]:
    """A table whose keys become names in formulas. Raises InputError for bad ones, or too many."""
    found = table(title, given)
    if len(found) > most:
        raise InputError(f"a model has at most {most} {title}, but this one has {len(found)}")
    for name in found:
        if not is_name(name) or len(name) > MAX_NAME_LENGTH:
            raise InputError(
                f"{entry(title, name)}: a name is a letter, then letters, digits and _, up to "
                f"{MAX_NAME_LENGTH} in all. Rename it"
            )
    return found


def constants(given: Any) -> dict[str, float]:
    """[constants], as numbers. Each may be a formula of those above it."""
    found = dict[str, float]()
    for name, formula in named("constants", given, MAX_CONSTANTS).items():
        with located(entry("constants", name)):
            found[name] = value(formula, found)
    return found


def size(formula: Formula, constants: Mapping[str, float]) -> float:
    """A `value` above zero, whose square a float can hold. Raises InputError for any other."""
    if not (found := value(formula, constants)) > 0:
        raise InputError(f"{found:g} is out of range. Give a size above zero")
    if not 1e-14 <= found <= 1e14:
        raise InputError(f"{found:g} is outside 1e-14 to 1e14. Check it, or change the units")
    return found


def check_distinct(kinds: Mapping[str, Iterable[str]]) -> None:
    """Refuse a name that is of two kinds, such as "a state" and "a parameter"."""
    taken = dict.fromkeys(PI, "built in")
    for kind, members in kinds.items():
        for name in members:
            if plain(name) in taken:
                both = f"{taken[plain(name)]} and {kind}"
                raise InputError(f"{name!r} is both {both}. Rename or delete one")
            taken[plain(name)] = kind
