"""An identified model's fit, as one HTML page that needs no network."""

import base64
from pathlib import Path

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.templating import render
from qnnobs.trainer.identify.summary import Identified
from qnnobs.trainer.review.pages.charts import MEASURED, OURS, label, new_axes, rendered

_TEMPLATE = Path(__file__).parent / "templates" / "report.html.jinja"
_SHOWN_ROWS, _MAX_PANELS, _WIDTH = 1000, 8, 9.0


def page(found: Identified) -> str:
    records, m = found.records, found.model.m
    logged = records.measured * records.spread[m:] + records.mean[m:]
    errors = found.errors * records.spread[m:]
    fit = _chart(found, {"logged": (logged, MEASURED), "model": (logged - errors, OURS)})
    misfit = _chart(found, {"logged less model": (errors, OURS)})
    return render(_TEMPLATE, found=found, charts={"The fit": fit, "Its errors": misfit})


def _chart(found: Identified, curves: dict[str, tuple[Array, str]]) -> str:
    """An SVG in base 64, of values (N, p + r) in a colour, along the first held-out stretch."""
    held_out = found.records.held_out
    first = int(held_out.argmax())
    length = int(np.append(held_out[first : first + _SHOWN_ROWS], False).argmin())
    shown = list(enumerate(found.titles))[-_MAX_PANELS:]
    figure, column = new_axes(len(shown), _WIDTH, 1.8)
    for axes, (i, title) in zip(column, shown, strict=True):
        for name, (values, colour) in curves.items():
            rows = np.flatnonzero(np.isfinite(values[first : first + length, i]))
            axes.plot(rows * found.model.dt, values[first + rows, i], colour, lw=1, label=name)
        label(axes, title)
    column[0].legend(loc="upper right", fontsize=8)
    column[-1].set_xlabel("seconds")
    return base64.b64encode(rendered(figure, "svg")).decode()
