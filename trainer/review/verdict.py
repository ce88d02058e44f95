"""What an evaluation found, in sentences that claim only what was measured."""

from qnnobs.runtime.model.model import Model
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.choice.decision import AS_GOOD
from qnnobs.trainer.replay.gains import Varying
from qnnobs.trainer.review.metrics import Metrics
from qnnobs.trainer.review.provenance import Provenance

_LEVEL = 0.02  # errors within this fraction of each other are called level
_AGREEING = 1.25  # the widest that a ratio may range over the parts of the logs, and not be said


def verdict_on(
    policy: Policy,
    trained: Provenance,
    ours: Metrics,
    checked: list[str],
    ratio: float | None,
    spread: tuple[float, float] | None,
    by_smoother: bool,
    stale: bool,
) -> str:
    """The ratio is of the errors of the `checked` states.

    Without any, it is of the distances from the smoother, or else of the forecasts.
    """
    peer = "the tuned EKF" if policy.model.equations else "the tuned Kalman filter"
    unchecked = "No state was checked, for want of a reference."
    if stale and not (ratio and ratio > AS_GOOD):  # beating a stale peer is no merit
        same = (
            f" Its error is {_figure(ratio)} times that of {peer}, which is as stale."
            if ratio and ratio != 1
            else ""
        )
        return f"The policy does not suit these logs.{same}"
    if policy.variances and isinstance(trained.baselines["kalman"], Varying) and ratio == 1:
        return f"The policy is {peer} itself." + f" {unchecked}" * (not checked)
    if ratio is None:
        diverged = None in ours.state_error.values() or not any(ours.output_error.values())
        cause = "the policy diverged" if diverged else f"{peer} gave no figure"
        return f"No comparison is possible: {cause} on these rows."
    standing = "Better" if ratio < 1 - _LEVEL else "No better" if ratio <= AS_GOOD else "Worse"
    times = f"{_figure(ratio)} times its error" + f" in {', '.join(checked)}" * bool(checked)
    if spread and (
        spread[1] > _AGREEING * spread[0] or spread[0] + _LEVEL < 1 < spread[1] - _LEVEL
    ):
        times += f", and {_figure(spread[0])} to {_figure(spread[1])} on parts of the logs"
    verdict = f"{standing} than {peer}: {times}."
    if not checked:
        measure = "by the smoother's estimates" if by_smoother else "at forecasting the outputs"
        verdict = f"{standing} than {peer} {measure}: {times}. {unchecked}"
    if trained.learned or trained.parameters or policy.network:
        return verdict
    return f"Learning did not help, so the policy is the starting gain. {verdict}"


def _figure(ratio: float) -> str:
    return f"{ratio:.2f}" if 0.01 <= ratio < 1000 else f"{ratio:.1g}"


def about_recovery(model: Model, trained: Provenance) -> str | None:
    """Nothing for an observer that did not follow the logs, since it had no way to find."""
    if not (model.equations and trained.follows and trained.state_range is not None):
        return None
    ends = zip(model.states, *trained.state_range, strict=True)
    ranges = ", ".join(f"{name} {low:.3g} to {high:.3g}" for name, low, high in ends)
    starts = "wrong starts along the training logs"
    if trained.cold_starts:
        found, tried, rows = trained.cold_starts
        starts = f"{found} of {tried} {starts}, within {rows * model.dt:.3g} s"
    caveat = "That is evidence over this range, and not a proof."
    return f"It recovered from {starts}, with {ranges}. {caveat}"
