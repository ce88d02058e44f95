"""A CSV file that holds only whole rows, however the run ends."""

import io
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from qnnobs.runtime.common.columns import Column
from qnnobs.runtime.common.errors import RunError
from qnnobs.runtime.common.text import csv_header, csv_row
from qnnobs.runtime.model import sources
from qnnobs.runtime.model.model import Model

_FLUSH_EVERY = 0.25  # seconds


class Recorder:
    """The file is opened at the first row, so a run that never starts replaces nothing."""

    def __init__(self, path: Path, model: Model, with_estimates: bool) -> None:
        self.path, self.rows = path, 0
        names, places = _columns(model, with_estimates)
        self._order = _arranged(places)
        self._header = csv_header(
            f"unused{i + 1}" if j is None else names[j] for i, j in enumerate(self._order)
        )
        self._in_order = self._order == list(range(len(names)))
        self._file: io.FileIO | None = None
        self._lines: list[str] = []
        self._size, self._due = 0, 0.0

    def add(self, seconds: float, values: Sequence[float]) -> None:
        line = csv_row(seconds, values)
        if not self._in_order:
            cells = line[:-1].split(",")
            line = ",".join("" if j is None else cells[j] for j in self._order) + "\n"
        self._lines.append(line)

    def flush_if_due(self) -> None:
        if (now := time.monotonic()) >= self._due and self._lines:
            self._due = now + _FLUSH_EVERY
            self._flush()

    def close(self) -> None:
        try:
            if self._lines:
                self._flush()
        finally:
            if self._file:
                self._file.close()

    def _flush(self) -> None:
        header = "" if self._file else self._header
        data, self._lines, written = (header + "".join(self._lines)).encode(), [], 0
        try:
            self._file = self._file or io.FileIO(self.path, "w")
            while written < len(data):
                written += self._file.write(data[written:])
        except OSError as error:
            written = data.rfind(b"\n", 0, written) + 1
            if self._file:
                with suppress(OSError):
                    self._file.truncate(self._size + written)
            raise RunError(
                f"cannot write {self.path}: {error.strerror}. Free some space, "
                "or choose another file"
            ) from None
        finally:
            self._size += written
            self.rows += max(data.count(b"\n", 0, written) - bool(header), 0)


def _columns(model: Model, with_estimates: bool) -> tuple[list[str], list[Column | None]]:
    """The header and the stated column of each value, such that the same plant file reads them."""
    signals = ["time", *model.inputs, *model.outputs]
    stated = {name: model.columns.get(name) for name in signals if name not in model.formulas}
    headers = list(signals)
    if any(column in signals and column != name for name, column in stated.items()):
        headers[1:] = [c if isinstance(c := stated.get(n), str) else n for n in signals[1:]]
    estimates = [f"{state}_estimate" for state in model.states] * with_estimates
    headers = [
        sources.marked(name) if sources.needs_mark(model, name, headers + estimates) else header
        for name, header in zip(signals, headers, strict=True)
    ]
    return headers + estimates, [*map(stated.get, signals), *[None] * len(estimates)]


def _arranged(places: Sequence[object]) -> list[int | None]:
    """For each column of the file, which value goes there, given the positions that are fixed."""
    fixed = {place - 1: i for i, place in enumerate(places) if isinstance(place, int)}
    free = (i for i in range(len(places)) if i not in fixed.values())
    width = max(len(places), max(fixed, default=0) + 1)
    return [fixed[column] if column in fixed else next(free, None) for column in range(width)]
