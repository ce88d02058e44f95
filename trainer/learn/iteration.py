"""Policy iteration: the paper's (plain), and one that checks every step on the logs (guarded)."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qnnobs.runtime.arrays import Array
from qnnobs.runtime.linear import observer_radius, window_of
from qnnobs.trainer.learn.closed_form import improved_gains, nearest_exact_window
from qnnobs.trainer.learn.cost import Weights
from qnnobs.trainer.learn.problem import Problem, Scored
from qnnobs.trainer.learn.value import Bellman, Evaluator, history, transitions
from qnnobs.trainer.qnn.quadratic import unknowns
from qnnobs.trainer.replay.dataset import age
from qnnobs.trainer.replay.gains import Candidate
from qnnobs.trainer.replay.replay import Signals, replay

PLAIN_ITERATIONS = 30
GUARDED_ITERATIONS = 25
PROBING_SIZES = (0.03, 0.1, 0.3, 1.0, 3.0)  # times each state's typical correction
_STEP_LENGTHS = (2.0, 1.0, 0.5, 0.25, 0.1, 0.03)
_ROWS_PER_UNKNOWN = 200  # of H; more would not improve a step that is checked anyway
_MARGIN_SHARE = 0.03  # steps are coarse, so keep further from slow poles than refinement must


class Step(NamedTuple):
    H: Array  # the value of the policy before the step
    K: Array  # the gains after it
    length: float  # the fraction of the way to the improved policy that was taken
    change: float  # by what share the improved policy's corrections differ from the last one's


def plain(
    start: Candidate,
    signals: Signals,
    weights: Weights,
    probing: Array,
    evaluate: Evaluator,
    max_radius: float,
) -> Iterator[Step]:
    """The paper's algorithm, from stable gains, with `probing` (N, n) added to the corrections.

    A step that would pass `max_radius` is halved until it does not.
    """
    (A, _, K), C = start, signals.C
    L = window_of(K, len(C))
    rows = complete_rows(signals, L)
    for _ in range(PLAIN_ITERATIONS):
        trace = replay(start._replace(K=K), signals, probing)
        data = transitions(history(trace, rows, L), K, weights)
        bellman = Bellman(data, weights.gamma)
        H = evaluate(bellman, 1e-7)
        if bellman.size == (L + 1) * len(A) < len(H):
            # Exact data leave H open for windows that the model rules out. Choose as Lemma 1 does.
            projection = nearest_exact_window(A, C, L)
            H = projection.T @ H @ projection
        change = improved_gains(H, weights.R, weights.gamma) - K
        # Redundant gains can differ and still agree, so compare the corrections that they make.
        w, known = np.hsplit(data.X_next, [len(A)])
        moved = float(np.max(np.std(known @ change.T, axis=0) / (w.std(axis=0) + 1e-300)))
        halvings = (0.5**i for i in range(7))
        length = next(
            (t for t in halvings if observer_radius(A, C, K + t * change) <= max_radius), 0
        )
        K = K + length * change
        yield Step(H, K, length, moved)
        if moved < (1e-6 if evaluate.fit.is_least_squares else 1e-3) or not length:
            return


def guarded(
    problem: Problem,
    start: Candidate,
    probing: Callable[[], Array],
    sizes: tuple[float, ...],
    evaluate: Evaluator,
) -> Iterator[tuple[Array, Scored]]:
    """Yield each value matrix and the policy that it leads to, without end.

    Each round draws new `probing` (N, n) and tries it at several sizes, with both signs so that
    its correlation with the log cancels. A linear solve picks the size, and the network then fits
    H at that size.
    """
    current = problem.score(start, _MARGIN_SHARE)
    rows = _scouted_rows(problem, window_of(start.K, problem.model.p))
    while True:
        scouted = problem.map(_scout(problem, current, rows, probing()), sizes)
        bellman = min(reversed(scouted), key=lambda pair: pair[0].penalised)[1]
        H = evaluate(bellman, 1e-4)
        current = _best_step(problem, current, H)
        yield H, current


def _scouted_rows(problem: Problem, window: int) -> NDArray[np.intp]:
    """The complete, fitted rows; or an even sample of them, where there are more than H needs."""
    rows = complete_rows(problem.data.signals, window)
    rows = rows[problem.data.fitted[rows]] if problem.data.fitted[rows].any() else rows
    most = min(_ROWS_PER_UNKNOWN * unknowns(window * (problem.model.n + problem.model.p)), 20_000)
    return rows[:: -(-len(rows) // most)]


def _scout(
    problem: Problem, current: Scored, rows: NDArray[np.intp], probing: Array
) -> Callable[[float], tuple[Scored, Bellman]]:
    """What a size of probing would lead to. The observer is linear, so two replays serve all."""
    signals, observer = problem.data.signals, current.candidate
    L = window_of(observer.K, problem.model.p)
    logged = history(replay(observer, signals), rows, L)
    probed = history(replay(observer, signals.silenced(), probing), rows, L)

    def at(size: float) -> tuple[Scored, Bellman]:
        both = np.hstack([logged + size * probed, logged - size * probed])
        bellman = Bellman(transitions(both, observer.K, problem.weights), problem.weights.gamma)
        return _best_step(problem, current, bellman.value_matrix(bellman.fixed_point())), bellman

    return at


def _best_step(problem: Problem, current: Scored, H: Array) -> Scored:
    K = current.candidate.K
    change = improved_gains(H, problem.weights.R, problem.weights.gamma) - K
    best = current
    for length in _STEP_LENGTHS:
        trial = problem.score(problem.with_gains(K + length * change), _MARGIN_SHARE)
        if trial.penalised < best.penalised:
            best = trial
        elif best is not current:  # past the bottom of the valley
            break
    return best


def complete_rows(signals: Signals, window: int) -> NDArray[np.intp]:
    """Rows whose window lies within one run and, where enough do, has no missing sample."""
    present = np.isfinite(signals.y)
    inside = age(signals.bounds) >= window
    for usable in (present.all(axis=1), present.any(axis=1)):
        whole = inside & np.all([np.roll(usable, lag) for lag in range(window + 1)], axis=0)
        if whole.sum() >= inside.sum() / 4:
            return np.flatnonzero(whole)
    return np.flatnonzero(inside)
