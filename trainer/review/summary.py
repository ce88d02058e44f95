"""An evaluation in words and tables, for the terminal and the report alike."""

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.kalman.parameter_estimate import Parameter
from qnnobs.trainer.review.metrics import Metrics
from qnnobs.trainer.review.provenance import title

_LEVEL = 0.02  # errors within this fraction of each other are called level

Table = list[list[str]]  # the first row holds the headings


def verdict_on(
    model: Model, checked: list[str], states: float | None, forecasts: float | None
) -> str:
    """On the ratio of the errors of the `checked` states, or without any, of the forecasts."""
    peer = "the tuned EKF" if model.equations else "the tuned Kalman filter"
    if (ratio := states if checked else forecasts) is None:
        return f"No comparison is possible: the policy or {peer} diverged on these logs."
    standing = "No better" if abs(ratio - 1) <= _LEVEL else "Better" if ratio < 1 else "Worse"
    times = f"{ratio:.2f}" if 0.01 <= ratio < 1000 else f"{ratio:.1g}"
    if checked:
        return f"{standing} than {peer}: {times} times its error in {', '.join(checked)}."
    return (
        f"{standing} than {peer} at forecasting the outputs: {times} times its error. "
        "No state was checked, for want of a reference."
    )


def stage_table(model: Model, stages: dict[str, Metrics], with_cost: bool) -> Table:
    first = next(iter(stages.values()))
    headings = [f"{name} error" for name in first.state_error]
    headings += [f"{name} {kind}" for kind in ("forecast", "next") for name in model.outputs]
    rows = [["", *headings, *["cost"] * with_cost, "spectral radius", "settles in"]]
    for name, stage in stages.items():
        errors = (stage.state_error, stage.forecast_error, stage.output_error)
        values = [value for kind in errors for value in kind.values()] + [stage.cost] * with_cost
        cells = ["-" if value is None else f"{value:#.3g}".rstrip(".") for value in values]
        settling = "unstable" if stage.settling_time is None else f"{stage.settling_time:.3g} s"
        rows.append([title(name, model), *cells, f"{stage.spectral_radius:#.4g}", settling])
    return rows


def parameter_table(parameters: dict[str, Parameter]) -> Table:
    rows = [["parameter", "guess", "fitted", "give or take"]]
    for name, (guess, value, uncertainty) in parameters.items():
        deviation = (
            "held: the logs cannot determine it" if uncertainty is None else f"{uncertainty:.2g}"
        )
        rows.append([name, f"{guess:.5g}", f"{value:.5g}", deviation])
    return rows


def about_recovery(model: Model, state_range: Array) -> str:
    ranges = (
        f"{name} {low:.3g} to {high:.3g}"
        for name, (low, high) in zip(model.states, state_range.T, strict=True)
    )
    return (
        f"It recovered from wrong starts along the training logs, with {', '.join(ranges)}. "
        "That is evidence over this range, and not a proof."
    )
