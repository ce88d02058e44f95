"""The text protocol: a board that prints a sample on each line. Nothing is sent back."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qnnobs.hil.link.baud import Traffic
from qnnobs.hil.link.board_clock import BoardClock
from qnnobs.hil.link.link import Sample
from qnnobs.runtime.common import columns, lines
from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import InputError, warn
from qnnobs.runtime.common.limits import MAX_LINE_LENGTH
from qnnobs.runtime.model import sources
from qnnobs.runtime.model.model import Model

_PATIENCE = 5  # lines of one shape that do not fit the model, before saying so


class _Line(NamedTuple):
    shape: tuple[str, ...]  # its labels; or its delimiter, once for each cell
    cells: list[str]
    labelled: bool


class _Format(NamedTuple):
    shape: tuple[str, ...]
    time: int | None
    signals: list[sources.Source]
    used: list[int]  # the columns of each signal in turn, and then the time's
    scale: float | None  # seconds to a count of the time, if the header says


class TextLink:
    prompted = False

    def __init__(self, model: Model) -> None:
        self._model, self._pending, self._last_line = model, b"", ""
        self._format: _Format | None = None
        self._headers: list[_Line] = []
        self._waiting: list[_Line] = []  # lines of one shape, until the format is settled
        self._clock = BoardClock(model.dt)
        self._damaged = 0
        self._before: Array | float = np.nan  # each column's last value, for fresh()

    def samples(self, data: bytes) -> list[Sample]:
        *whole, rest = re.split(rb"[\r\n]", self._pending + data)
        self._pending = rest[: MAX_LINE_LENGTH + 1]
        found: list[Sample] = []
        for raw in whole:
            text = lines.without_prefix(raw.decode(errors="replace"))[0].strip()
            if text and len(raw) <= MAX_LINE_LENGTH:
                self._last_line = text
                # Samples that arrive together were not dealt with one sample time apart. Those
                # that only waited here, for the format to be settled, are not late.
                late = bool(found)
                found += [sample._replace(late=late) for sample in self._take(_parsed(text))]
        return found

    def prompt(self) -> None:
        """A printing board needs no prompt."""

    def reply(
        self, sample: Sample, estimate: Sequence[float], drive: Sequence[float] | None
    ) -> None:
        """It may take any byte as a command of its own, so it is sent none."""

    def stop(self) -> None:
        """Its input was never driven."""

    def traffic(self) -> Traffic:
        return Traffic(len(self._last_line) + 1, 0, self._model.dt)

    def hint(self) -> str:
        heard = f"The last line was {self._last_line!r:.60}. " * bool(self._last_line)
        return f"{heard}Check --baud, and that the board prints a line of numbers for each sample"

    def _take(self, line: _Line) -> list[Sample]:
        if self._format:
            return self._read(line, self._format)
        if all(lines.number(cell) is None for cell in line.cells if cell):
            self._headers, self._waiting = [*self._headers[-20:], line], []
            return []
        same = self._waiting and self._waiting[0].shape == line.shape
        self._waiting = [*self._waiting, line] if same else [line]
        # The port may have opened in mid-line, so one line proves nothing.
        if len(self._waiting) < 2 or not (line.labelled or lines.number(line.cells[0]) is not None):
            self._waiting = self._waiting[-2:]
            return []
        try:
            self._format = self._settle(line)
        except InputError:
            if len(self._waiting) < _PATIENCE:
                return []
            raise
        return [sample for held in self._waiting for sample in self._read(held, self._format)]

    def _settle(self, line: _Line) -> _Format:
        """Raises InputError if the columns do not fit the model."""
        width = len(line.cells)
        if line.labelled:
            return self._matched(line, list(line.shape))
        headers = [h for h in self._headers if len(h.cells) == width]
        refusal = None
        for header in reversed(headers):
            try:
                return self._matched(line, header.cells)
            except InputError as error:
                # Words between spaces are more likely boot text than a header.
                timed = columns.find_time(header.cells, [""] * width) is not None
                refusal = error if timed or header.shape[0] != lines.SPACES else refusal
        if refusal:
            raise refusal
        return self._by_position(line)

    def _by_position(self, line: _Line) -> _Format:
        """The board may have printed a header before the port opened, in any order."""
        model = self._model
        signals = [*model.inputs, *model.outputs]
        names = [*signals, "time"]
        if named := [name for name in names if isinstance(model.columns.get(name), str)]:
            raise InputError(
                f"[columns] finds {', '.join(named)} by header, but none came from the board. "
                "Reset it while this is waiting, print label:value pairs, or give positions "
                "under [columns]"
            )
        form = self._matched(line, [""] * len(line.cells))
        places = {
            n: s.places[0] for n, s in zip(signals, form.signals, strict=True) if not s.formula
        }
        places |= {} if form.time is None else {"time": form.time}
        if places.keys() - model.columns.keys():
            used = ", ".join(
                f"{n} = {places[n] + 1}" for n in sorted(places, key=places.__getitem__)
            )
            warn(
                f"no header came from the board, so its columns are taken by position: {used}. "
                "Put the right positions under [columns] in the plant file"
            )
        return form

    def _matched(self, line: _Line, names: list[str]) -> _Format:
        units = [columns.split_unit(name)[1] for name in names]
        time, signals = sources.locate(self._model, names, units)
        scale = None if time is None else columns.stated_time_scale(names[time], units[time])
        used = [column for source in signals.values() for column in source.places]
        used += [] if time is None else [time]
        return _Format(line.shape, time, list(signals.values()), used, scale)

    def _read(self, line: _Line, form: _Format) -> list[Sample]:
        used = form.used
        if line.labelled and not set(form.shape) <= set(lines.DELIMITERS):
            by_label = dict(zip(line.shape, line.cells, strict=True))
            cells = [by_label.get(form.shape[i], "absent") for i in used]
        else:
            cells = [line.cells[i] for i in used] if line.shape == form.shape else ["torn"]
        values = [value for cell in cells if (value := lines.number(cell)) is not None]
        if len(values) < len(used) or (form.time is not None and not abs(values[-1]) < 1e30):
            self._damaged += any(lines.number(cell) is not None for cell in line.cells if cell)
            return []
        tick = self._clock.tick(
            None if form.time is None else values.pop(), form.scale, self._damaged
        )
        if tick is None:
            self._damaged += 1
            return []
        (time, lost, restarted), m = tick, self._model.m
        corrupt, self._damaged = min(lost, self._damaged), 0
        if any(source.formula for source in form.signals):
            rows = np.array(np.broadcast_arrays(self._before, values))
            self._before = np.where(np.isfinite(rows[1]), rows[1], rows[0])
            values = _worked_out(form.signals, rows)
        return [Sample(time, values[:m], values[m:], 0, lost, corrupt, restarted)]


def _worked_out(signals: list[sources.Source], rows: Array) -> list[float]:
    """The signals on the last of `rows`, which hold the columns of each signal in turn."""
    own = np.hsplit(rows, np.cumsum([len(source.places) for source in signals])[:-1])
    return [float(source.of(part)[-1]) for source, part in zip(signals, own, strict=True)]


def _parsed(text: str) -> _Line:
    if pairs := lines.labelled(text):
        return _Line(tuple(pairs), list(pairs.values()), True)
    text = text.lstrip("#/ ")
    delimiter = next((d for d in lines.DELIMITERS if d in text), lines.SPACES)
    cells = lines.split(text, delimiter)
    return _Line((delimiter,) * len(cells), cells, False)
