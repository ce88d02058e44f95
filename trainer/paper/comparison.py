"""The demo's picture: a pendulum's angle by the paper's linear observer, an EKF and a policy."""

from pathlib import Path

import numpy as np

from qnnobs.runtime.common.files import write_bytes
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.network.replaying import corrected
from qnnobs.trainer.replay.filters import estimator_of, trace_of
from qnnobs.trainer.review.evidence import Evidence
from qnnobs.trainer.review.pages.charts import BASELINE, MEASURED, OURS, label, new_axes, rendered

SETTLING = 10.0  # seconds that are left out of the errors
_SHOWN = 50.0  # seconds
_LINEAR = "#b04a8f"


def compare_angles(evidence: Evidence, papers: Policy, picture: Path) -> list[list[str]]:
    """Draw the first state against its reference, and return a table of the errors.

    `evidence` is of a policy for the paper's pendulum, on one run. `papers` is the linear one.
    """
    data, ours = evidence.data, evidence.policy
    signals, truth = data.signals, data.references[:, 0]
    # The paper's observer only predicts, and has the true slope of the sine to go by.
    angles = {
        "the paper's linear observer": trace_of(estimator_of(papers), signals).x,
        "tuned EKF": trace_of(evidence.stages["kalman"], signals).current,
        "qnnobs": corrected(ours, trace_of(estimator_of(ours), signals), signals).current,
    }
    errors = {
        name: shortest(x - data.references, data.state_periods)[:, 0] for name, x in angles.items()
    }

    time = np.arange(len(truth)) * ours.model.dt
    figure, (above, below) = new_axes(2, width=9, height=2.4)
    shown = time <= _SHOWN
    above.plot(time[shown], truth[shown], color=MEASURED, alpha=0.25, linewidth=5, label="truth")
    for (name, error), colour in zip(errors.items(), (_LINEAR, BASELINE, OURS), strict=True):
        above.plot(time[shown], (truth + error)[shown], color=colour, linewidth=1.2, label=name)
        below.semilogy(time[shown], np.abs(error[shown]).clip(1e-4), color=colour, linewidth=1.2)
    label(above, "angle, rad")
    label(below, "size of its error, rad")
    below.set_xlabel("time, s")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    write_bytes(picture, rendered(figure, "png"))

    settled = {name: np.abs(error[time >= SETTLING]) for name, error in errors.items()}
    rows = [
        [name, f"{np.sqrt(np.mean(e**2)):.2g}", f"{e.max():.2g}"] for name, e in settled.items()
    ]
    return [[f"angle error after {SETTLING:g} s, rad", "RMS", "largest"], *rows]
