"""From a model and logs to a policy."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from qnnobs.runtime.common.errors import InputError, RunError
from qnnobs.runtime.model.conditions import needing_a_varying_gain
from qnnobs.runtime.model.dynamics import check_detectable
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.choice.contest import chosen
from qnnobs.trainer.choice.learner import Progress, learned
from qnnobs.trainer.choice.options import Options, checked_options
from qnnobs.trainer.kalman.tuner import tuned
from qnnobs.trainer.kalman.turns import periods_with_unseen_turns
from qnnobs.trainer.logs.loading import Logs, References, load_all
from qnnobs.trainer.logs.log import Samples
from qnnobs.trainer.network.correction import with_correction
from qnnobs.trainer.qnn.sdp import Fit
from qnnobs.trainer.replay import dataset
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.review import advice
from qnnobs.trainer.review.assembly import assembled_policy, evaluate_training
from qnnobs.trainer.review.diagnosis.lags import check_delays
from qnnobs.trainer.review.diagnosis.missed_wraps import check_no_output_wraps
from qnnobs.trainer.review.evaluation import Evaluation
from qnnobs.trainer.review.outcome import Outcome
from qnnobs.trainer.review.provenance import plant_of
from qnnobs.trainer.uncertainty.parameters import posterior

MAX_ROWS = 100_000


@dataclass(frozen=True, eq=False)
class TrainingResult:
    """A stable policy, and how it compares with its baselines on the training logs."""

    policy: Policy
    evaluation: Evaluation


def train(
    model: Model | Policy,
    logs: Logs,
    *,
    method: str = "refined",
    window: int | None = None,
    beta: float = 0.0,
    loss: str = "squared",
    solver: str = "scs",
    probing: ArrayLike | None = None,
    seed: int = 0,
    max_rows: int = MAX_ROWS,
    horizon: int | None = None,
    gate: bool | None = None,
    gain: str = "auto",
    network: str = "auto",
    time_unit: str | None = None,
    resample: bool = False,
    progress: Progress | None = None,
) -> TrainingResult:
    """Learn an observer from logs: constant gains, or the noise behind a varying gain.

    First a Kalman filter is tuned, with the parameters of any equations. That is the varying gain.
    Then the gains K in w[k] = K [w[k-1] ... w[k-L+1], e[k] ... e[k-L+1]] are fitted for the error
    of x[k|k]: against references where there are any, and otherwise against that filter's smoother.
    With the model's own Q or R, or the plain method, they are fitted for the paper's cost instead.

    Args:
        model: the rough model. Its Q, R, gamma and start are obeyed, and otherwise derived. For
            a policy, it is that policy's fitted model, whose references these logs need not have.
        logs: paths of log files, or Log objects; one or several.
        method: "plain" is the paper's policy iteration. "guarded" checks each step on the logs.
            "refined" then fits the gains to the logs directly.
        window: L. By default it comes from the model and the logs.
        beta, loss, solver: how the QNN fits the value matrix, as in `QNN.fit`.
        probing: the standard deviation of the noise added to w; one number, or (n,).
        seed: of that noise. The same inputs and seed give the same policy.
        max_rows: past this many rows, excerpts spread through the logs are used.
        horizon: the furthest forecast in the loss, in samples. By default it is 128, and further
            ones are tried for a sensor whose errors last longer.
        gate: whether the policy rejects implausible readings; by default, if the logs have any.
        gain: "constant", "varying", or "auto" for a constant gain unless it loses its way or is
            over 5 % worse. Any method but "refined", or the model's own Q or R, means constant.
        network: "auto" lets a QNN correct each state that has a full reference, if it clearly
            gains. "off" does not, and nor do the plain method and the model's own Q or R.
        time_unit: "s", "ms", "us", "ns" or the seconds in one count, where a header does not say.
        resample: interpolate logs whose sample time is not the model's.
        progress: called with the stage's name and the fraction done.

    Raises:
        InputError: a log or option cannot be used.
        RunError: a solver failed in the plain method, where the others warn and carry on; or the
            gain must be constant, and none follows the logs and recovers from wrong starts.
    """
    fit, again = Fit(beta, loss, solver), isinstance(model, Policy)
    model = plant_of(model) if isinstance(model, Policy) else model
    options = checked_options(
        model, method, window, fit, probing, seed, max_rows, horizon, gate, gain, network
    )
    check_detectable(model)
    show = progress or (lambda stage, done: None)

    show("Reading", 0.0)
    wanted: References = "optional" if again else "required"
    samples = load_all(logs, model, time_unit=time_unit, resample=resample, references=wanted)
    data = prepared(model, samples, options)

    with _steady_arithmetic():
        show("Tuning a Kalman filter", 0.05)
        kalman = tuned(model, data, options.horizon)
        check_no_output_wraps(model, data.started_from(kalman.data.signals.initial), kalman.filter)
        check_delays(model, kalman.filter, kalman.data)
        try:
            varies = needing_a_varying_gain(model)
            constant = None if varies else learned(model, kalman, options, show)
        except (RunError, InputError, np.linalg.LinAlgError):
            if options.gain == "constant":
                raise
            constant = None
        show("Comparing", 0.9)
        choice = chosen(kalman, constant.gain if constant else None, options)
        constant = constant if choice.constant else None
        outcome = Outcome(model, samples, options, kalman, constant, choice, posterior(kalman.fit))
        policy = assembled_policy(outcome)
        if options.network:
            policy = with_correction(policy, kalman.data, solver)
        return TrainingResult(policy, evaluate_training(policy, outcome))


def prepared(model: Model, samples: list[Samples], options: Options) -> Dataset:
    """The logs as one dataset. Its split into fitted and held-out rows is drawn here, once."""
    data = dataset.build(model, dataset.in_own_order(samples), options.max_rows)
    advice.check_trainable(model, data, options.window_for(model, data))
    return replace(data, state_periods=periods_with_unseen_turns(model))


@contextmanager
def _steady_arithmetic() -> Iterator[None]:
    # One BLAS thread: quicker at these sizes, and sums come out the same on any number of cores.
    with threadpool_limits(1), np.errstate(all="ignore"):
        try:
            yield
        except np.linalg.LinAlgError as error:
            raise RunError(
                f"training broke down ({error}). Check the model and its units"
            ) from None
