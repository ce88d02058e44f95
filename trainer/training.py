"""From a model and logs to a policy."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from qnnobs.runtime.arrays import Array, finite, numbers, vector
from qnnobs.runtime.errors import InputError, RunError
from qnnobs.runtime.limits import MAX_WINDOW, check_window
from qnnobs.runtime.linear import observability, window_of
from qnnobs.runtime.model import Model
from qnnobs.runtime.policy import Policy
from qnnobs.runtime.text import suggestion
from qnnobs.trainer import advice, dataset, record
from qnnobs.trainer.closed_form import ClosedForm, check_reveals_state, closed_form
from qnnobs.trainer.evaluation import Evaluation, compare
from qnnobs.trainer.gains import widened, widened_value
from qnnobs.trainer.logs.loading import Logs, load_all
from qnnobs.trainer.logs.log import Samples
from qnnobs.trainer.methods import Learner, Progress
from qnnobs.trainer.sdp import Fit
from qnnobs.trainer.task import Task, prepare
from qnnobs.trainer.value import Evaluator

METHODS = ("plain", "guarded", "refined")
MAX_ROWS = 100_000


@dataclass(frozen=True, eq=False)
class TrainingResult:
    """A stable policy, and how it compares with its baselines on the training logs."""

    policy: Policy
    evaluation: Evaluation


def train(
    model: Model,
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
    time_unit: str | None = None,
    resample: bool = False,
    progress: Progress | None = None,
) -> TrainingResult:
    """Learn the gains K in w[k] = K [w[k-1] ... w[k-L+1], e[k] ... e[k-L+1]] from logs.

    Args:
        model: the rough model. Its Q, R, gamma and start are obeyed, and otherwise derived.
        logs: paths of log files, or Log objects; one or several.
        method: "plain" is the paper's policy iteration. "guarded" checks each step on the logs.
            "refined" then fits the gains to the logs directly.
        window: L. By default it comes from the model and the logs.
        beta, loss, solver: how the QNN fits the value matrix, as in `QNN.fit`.
        probing: the standard deviation of the noise added to w; one number, or (n,).
        seed: of that noise. The same inputs and seed give the same policy.
        max_rows: past this many rows, excerpts spread through the logs are used.
        time_unit: "s", "ms" or "us", for a time column whose header does not say.
        resample: interpolate logs whose sample time is not the model's.
        progress: called with the stage's name and the fraction done.

    Raises:
        InputError: a log or option cannot be used.
        RunError: a solver failed in the plain method. The others warn and carry on.
    """
    if not isinstance(model, Model):
        raise InputError("train takes a Model. For a plant file, pass Model.load(path)")
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}. {suggestion(str(method), METHODS)}")
    fit, deviations = Fit(beta, loss, solver), _deviations(probing, model.n)
    seed, max_rows = _whole("seed", seed, 0), _whole("max_rows", max_rows, 1000)
    if window is not None:
        window = check_window(_whole("window", window, 1), model.n, model.p)
    show = progress or (lambda stage, done: None)

    show("Reading", 0.0)
    samples = load_all(logs, model, time_unit=time_unit, resample=resample, references="required")
    data = dataset.build(model, samples, max_rows)
    L = window or _default_window(model, len(data.scored), exact=method == "plain")
    if method == "plain":
        check_reveals_state(model, L)
    advice.check_trainable(model, data, L)

    # One BLAS thread: quicker at these sizes, and sums come out the same on any number of cores.
    with threadpool_limits(1), np.errstate(all="ignore"):
        try:
            show("Tuning a Kalman filter", 0.1)
            task = prepare(model, data)
            learner = Learner(task, L, Evaluator(fit), deviations, seed, show)
            ideal = _closed_form(task, L)
            if method == "plain":
                learner.plain(ideal.spectral_radius if ideal else math.inf)
            elif method == "guarded":
                learner.guarded()
            else:
                learner.refined(may_lengthen=window is None)
        except np.linalg.LinAlgError as error:
            raise RunError(
                f"training broke down ({error}). Check the model and its units"
            ) from None

    settings = {"method": method, "beta": float(beta), "loss": loss, "solver": solver, "seed": seed}
    policy = _policy(learner, ideal, samples, settings)
    show("Comparing", 1.0)
    total, used = sum(len(log.y) for log in samples), len(data.scored)
    if method == "plain":
        rows, basis = task.data.scored, "Not held out: the plain method fits to every row."
    else:
        rows = task.data.held_out
        basis = (
            "Held out from fitting: blocks spread through the logs, which also chose the policy."
        )
    if used < total:
        basis += f" Training used {used:,} of the {total:,} rows, in evenly spread excerpts."
    warnings = [*advice.about_training(task), *learner.cautions()]
    return TrainingResult(
        policy, compare(policy, task.data, rows, basis, method != "plain", warnings)
    )


def _policy(
    learner: Learner, ideal: ClosedForm | None, logs: list[Samples], settings: dict[str, Any]
) -> Policy:
    task, model = learner.task, learner.task.model
    *earlier, (delivered, best) = learner.stages.items()
    gains = {"start": task.start} | ({"closed_form": ideal.K} if ideal else {})
    baselines = {name: task.with_gains(K) for name, K in (gains | {"kalman": task.kalman}).items()}
    L = window_of(best.K, model.p)
    unchanged = best.A is model.A and np.array_equal(best.K, widened(task.start, model.p, L))
    counts = {"rows": len(task.data.scored), "qnn_solves": learner.evaluate.solves}
    trained = record.Record(
        settings | counts | {"gamma": task.weights.gamma},
        task.weights.Q,
        task.weights.R,
        baselines | dict(earlier),
        delivered,
        not unchanged,
        record.signal_range(logs),
        task.error,
        [record.digest(log) for log in logs],
        learner.history,
    )
    H = None if learner.H is None else widened_value(learner.H, model.n, model.p, L)
    in_use = model.replace(A=best.A, B=best.B, Q=None, R=None, gamma=None, start=None)
    return Policy(in_use, best.K, H, trained.to_json(best))


def _closed_form(task: Task, window: int) -> ClosedForm | None:
    """The paper's baseline, unless the model is beyond it."""
    needed = observability(task.model.A, task.model.C)[0]
    try:
        ideal = closed_form(task.model.replace(**task.weights._asdict()), max(window, needed))
    except (InputError, np.linalg.LinAlgError):
        return None
    return ideal if np.isfinite(ideal.K).all() else None


def _default_window(model: Model, rows: int, exact: bool) -> int:
    """The shortest window that reveals the state; at least 2, and unless `exact`, a small H."""
    window = max(2, observability(model.A, model.C)[0])
    while not exact and window > 2:
        if window * (model.n + model.p) <= 24 and advice.rows_needed(model, window) <= rows:
            break
        window -= 1
    return check_window(min(window, MAX_WINDOW), model.n, model.p)


def _deviations(probing: ArrayLike | None, n: int) -> Array | None:
    if probing is None:
        return None
    given = finite("probing", numbers("probing", probing))
    sizes = np.full(n, given.item()) if given.size == 1 else vector("probing", given, n)
    if (sizes <= 0).any():
        raise InputError("probing must be above zero. Leave it out to have it chosen")
    return sizes


def _whole(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")
    return int(value)
