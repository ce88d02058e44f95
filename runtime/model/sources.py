"""Where a model's signals come from in a log or a stream: a column, or a formula of columns.

A recording holds what the formulas gave, and not what they read. Where its header could be taken
for the raw columns, the finished signal is marked, so that nothing is ever converted twice.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from qnnobs.runtime.common import columns
from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import InputError, warn
from qnnobs.runtime.common.text import nearest
from qnnobs.runtime.formulas import tables
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.model.signals import Signal

_MARK = "finished"


class Source(NamedTuple):
    """One column as it stands, or the columns that `formula` reads. Columns count from 0."""

    places: tuple[int, ...]
    formula: Signal | None = None

    def of(self, values: Array) -> Array:
        """The signal (N,) from the values (N, k) of `places`, on rows in order."""
        return self.formula.of(values) if self.formula else values[..., 0]


def locate(
    model: Model, headers: Sequence[str], units: Sequence[str]
) -> tuple[int | None, dict[str, Source]]:
    """The time's column, if any, and the source of each input and output, in their order.

    Columns that have no headers are time, inputs, outputs; or inputs, outputs if there are only
    that many. Raises InputError if a signal is absent or ambiguous.
    """
    signals, named = (*model.inputs, *model.outputs), any(headers)
    if not named:
        _check_placed(model)
    timed = len(headers) > len(signals)
    found, direct = dict[str, Source](), dict[int, str]()
    for place, name in enumerate(signals):
        if name in model.formulas:
            found[name] = _worked_out(model, name, headers)
            continue
        column = model.columns.get(name)
        if not named and not isinstance(column, int):
            column = place + 1 + timed
        if (index := columns.find(name, column, headers)) is None:
            raise columns.absent(name, column, headers)
        if index in direct:
            raise _shared(name, direct[index], index)
        found[name], direct[index] = Source((index,)), name

    used = {index for source in found.values() for index in source.places}
    column = model.columns.get("time")
    if isinstance(column, int) or (named and column):
        if (time := columns.find("time", column, headers)) is None:
            raise columns.absent("time", column, headers)
    elif named:
        # A formula may read the time, but what it calls T is a temperature.
        read = {i for s in found.values() if s.formula for i in s.places if headers[i] != "T"}
        time = columns.find_time(headers, units, (used - read) | direct.keys())
    else:
        time = 0 if 0 not in used else None
    return time, found


def locate_references(
    model: Model, headers: Sequence[str], signals: dict[str, Source]
) -> dict[str, Source]:
    """The source of each state's reference that is there, given `signals` from `locate`."""
    finished = {
        s.places[0] for name, s in signals.items() if name in model.formulas and not s.formula
    }
    raw = ["" if i in finished else header for i, header in enumerate(headers)]

    def place(name: str, column: str | int | None) -> int | None:
        index = columns.find(name, column, raw)
        # A position meant for the user's own logs lands on something else in a recording.
        if index is not None and isinstance(column, int):
            return None if finished or headers[index].endswith("_estimate") else index
        return index

    found = {}
    for state, column in model.references.items():
        formula = model.formulas.get(column) if isinstance(column, str) else None
        if formula and column in signals:
            found[state] = signals[str(column)]
            continue
        # By the stated column alone: one named after the state may hold an estimate of it.
        wanted = (
            {w: model.columns.get(w) for w in formula.sources} if formula else {str(column): column}
        )
        places = [index for word in wanted if (index := place(word, wanted[word])) is not None]
        if len(places) == len(wanted):
            found[state] = Source(tuple(places), formula)
    return found


def marked(name: str) -> str:
    """The header that says that a signal's formula has been applied."""
    return f"{name} ({_MARK})"


def needs_mark(model: Model, name: str, headers: Sequence[str]) -> bool:
    """Whether, under these `headers`, the finished signal could be mistaken or worked out again."""
    if name not in model.formulas:
        return False
    words = model.formulas[name].sources
    wanted = [*words, *(model.columns[word] for word in words if word in model.columns)]
    return len(columns.fitting(name, headers)) > 1 or any(
        isinstance(column, int) or columns.fitting(column, headers) for column in wanted
    )


def _worked_out(model: Model, name: str, headers: Sequence[str]) -> Source:
    own = [i for i, header in enumerate(headers) if _is_marked(header, name)]
    if own:
        return Source((own[0],))
    formula = model.formulas[name]
    raw = ["" if any(_is_marked(h, other) for other in model.formulas) else h for h in headers]
    places = {word: columns.find(word, model.columns.get(word), raw) for word in formula.sources}
    there: dict[int, str] = {}
    for word, index in places.items():
        if index is not None and there.setdefault(index, word) != word:
            raise _shared(word, there[index], index)
    if len(there) == len(places):
        return Source(tuple(there), formula)

    word = next(word for word, index in places.items() if index is None)
    alike = columns.fitting(name, raw)
    # With a unit, as in gz_dps, a header is more likely a raw column that the formula misspells.
    bare = [columns.folded(raw[i]) for i in alike] == [columns.folded(name)]
    if bare and not needs_mark(model, name, raw):
        warn(
            f"there is no column {word!r}, so {columns.listing(headers, alike)} is taken to be "
            "the finished signal, as in a recording, and [signals] is not applied to it"
        )
        return Source(tuple(alike))
    message = (
        f"{columns.absent(word, model.columns.get(word), headers)}, or its value in [constants]."
    )
    if close := nearest(word, [*filter(None, raw), *model.constants]):
        message += f" Did you mean {close!r:.60}?"
    if alike:
        message += f" If a column already holds the result, head it {marked(name)!r}."
    raise InputError(f"{tables.entry('signals', name)}: {message.removesuffix('.')}")


def _is_marked(header: str, name: str) -> bool:
    """Other programs turn the brackets of a header into dots or underscores."""
    texts = (re.sub(r"[().]", "", columns.folded(text)) for text in (header, marked(name)))
    return len(set(texts)) == 1


def _check_placed(model: Model) -> None:
    """Without a header, nothing else shows what a formula reads, or whether it has been applied."""
    signals = (*model.inputs, *model.outputs)
    read = [w for s in signals for w in (model.formulas[s].sources if s in model.formulas else [s])]
    unplaced = [
        word for word in dict.fromkeys(read) if not isinstance(model.columns.get(word), int)
    ]
    if unplaced and model.formulas.keys() & signals:
        raise InputError(
            f"there is no header, and [signals] needs to know the columns. Add one, or give the "
            f"position of {', '.join(unplaced)} under [columns] in the plant file"
        )


def _shared(name: str, other: str, index: int) -> InputError:
    return InputError(
        f"{name!r} and {other!r} would both be read from column {index + 1}. "
        "Give each its own under [columns] in the plant file"
    )
