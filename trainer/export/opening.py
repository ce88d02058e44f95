"""The comment that opens a header: the recursion, and the signals in the user's own words."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qnnobs.runtime.common.templating import render
from qnnobs.runtime.model.conditions import optional_inputs
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.policy.policy import Policy

TEMPLATES = Path(__file__).parent / "templates"


def opening(policy: Policy, prefix: str, window: int) -> str:
    """The comment's first part. It is left open."""
    values = {"obs": prefix, "hash": policy.hash, "model": policy.model, "window": window}
    values["varying"] = policy.variances is not None
    return render(TEMPLATES / "opening.h.jinja", **values, **_description(policy.model)).strip()


def _description(model: Model) -> dict[str, Any]:
    periods = dict(zip(model.states, model.state_periods, strict=True))
    periods |= {n: p for n, p in zip(model.outputs, model.output_periods, strict=True) if p}
    formulas = [*model.derivatives.values(), *model.measurements.values(), *model.signals.values()]
    formulas += model.valid.values()
    tables: dict[str, Mapping[str, object]] = {
        "Definitions": model.definitions,
        "The equations": {f"d {name} / dt": rate for name, rate in model.derivatives.items()}
        | model.measurements,
        "These outputs are so many seconds late, which the observer allows for": (
            model.delays if model.equations else {}
        ),
        "A reading counts only if": model.valid,
        "The noise is": {k: size for k, size in model.noise.items() if isinstance(size, str)},
        "These inputs may be NaN, which makes a reading missing": {
            model.inputs[j]: f"u[{j}]" for j in np.flatnonzero(optional_inputs(model))
        },
        "These outputs are disbelieved for up to so many seconds": model.faults,
        "These states may leap by about so much": model.jumps,
        "These states are kept within bounds": model.bounds,
        "These states are kept at a length of one": model.unit_length,
        "Work out these signals yourself, and pass the results": {
            name: formula
            for name, formula in model.signals.items()
            if name in model.inputs + model.outputs
        },
        "For fresh(), keep the column's last value, and pass the output as missing if it repeats": {
            name: "missing while " + " or ".join(sorted(signal.fresh)) + " repeats"
            for name, signal in model.formulas.items()
            if signal.fresh and name in model.outputs
        },
        "Tables, with straight lines between the points and beyond the ends": {
            f"{name}({x})": y
            for name, points in model.tables.items()
            for x, y in zip(points["x"], points["y"], strict=True)
        },
        "With": model.parameters | model.constants if formulas else {},
        "These wrap, with the period": {name: float(p) for name, p in periods.items() if p},
    }
    return {
        "names": {
            letter: [harmless(name) for name in names]
            for letter, names in zip(
                "uyx", (model.inputs, model.outputs, model.states), strict=True
            )
        },
        "tables": {
            title: [harmless(f"{name} = {_spaced(value)}") for name, value in table.items()]
            for title, table in tables.items()
            if table
        },
    }


def _spaced(formula: object) -> str:
    """On one line, and with no star beside a slash or another star."""
    return " ".join(str(formula).replace("**", "^").replace("*", " * ").split())


def harmless(text: str) -> str:
    """Text that cannot end a comment, continue a line or form a trigraph."""
    risky = r"[^ -~]|[?\\]|(?<! )\*|\*(?! )"
    return re.sub(risky, lambda found: f"<U+{ord(found[0]):04X}>", text)
