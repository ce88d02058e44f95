"""Policy iteration: the paper's (plain), and one that checks every step on the logs (guarded)."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.trainer.fit.problem import Problem, Scored, replayed
from qnnobs.trainer.iteration.closed_form import improved_gains, nearest_exact_window
from qnnobs.trainer.iteration.value import Bellman, Evaluator, Transitions, history, transitions
from qnnobs.trainer.loss.cost import Weights
from qnnobs.trainer.loss.objective import Replays
from qnnobs.trainer.qnn.quadratic import unknowns
from qnnobs.trainer.replay.gains import Candidate, usable_gains
from qnnobs.trainer.replay.kernels import Rows
from qnnobs.trainer.replay.replay import Signals, Trace, replay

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
    K = start.K
    for _ in range(PLAIN_ITERATIONS):
        H, data = evaluated(start._replace(K=K), signals, weights, probing, evaluate, 1e-7)
        change = improved_gains(H, weights.R, weights.gamma) - K
        # Redundant gains can differ and still agree, so compare the corrections that they make.
        w, known = np.hsplit(data.X_next, [len(K)])
        moved = float(np.max(np.std(known @ change.T, axis=0) / (w.std(axis=0) + 1e-300)))
        halvings = (0.5**i for i in range(7))
        length = next(
            (t for t in halvings if start._replace(K=K + t * change).radius <= max_radius), 0
        )
        K = K + length * change
        yield Step(H, K, length, moved)
        if moved < (1e-6 if evaluate.fit.is_least_squares else 1e-3) or not length:
            return


def evaluated(
    observer: Candidate,
    signals: Signals,
    weights: Weights,
    probing: Array,
    evaluate: Evaluator,
    tolerance: float,
) -> tuple[Array, Transitions]:
    """Policy evaluation: the value matrix of the paper's cost, and the data that it rests on."""
    A, C, L = observer.dynamics.A, observer.dynamics.C, observer.window
    lagged = history(replay(observer, signals, probing), complete_rows(signals, L), L)
    bellman = Bellman(data := transitions(lagged, observer.K, weights), weights.gamma)
    H = evaluate(bellman, tolerance)
    if observer.M is not None and bellman.size == (L + 1) * len(A) < len(H):
        # Exact data leave H open for windows that the model rules out. Choose as Lemma 1 does.
        projection = nearest_exact_window(A, C, L)
        H = projection.T @ H @ projection
    return H, data


class Guarded:
    """Policy iteration that checks every step on the logs.

    The stage cost is the paper's if `papers_cost`, and otherwise each row's share of the loss.
    """

    def __init__(self, problem: Problem, weights: Weights, papers_cost: bool) -> None:
        self._problem, self._weights, self._papers_cost = problem, weights, papers_cost

    def steps(
        self,
        start: Candidate,
        probing: Callable[[], Array],
        sizes: tuple[float, ...],
        evaluate: Evaluator,
    ) -> Iterator[tuple[Array, Scored]]:
        """Yield each value matrix and the policy that it leads to, without end.

        Each round draws new `probing` (N, n) and tries it at several sizes, with both signs so that
        its correlation with the log cancels. A linear solve picks the size, and the network then
        fits H at that size.
        """
        current = self._problem.score(start, _MARGIN_SHARE)
        places = _probed_places(self._problem, start.window)
        while True:
            probed = [*map(self._try_probing(current, places, probing()), sizes)]
            bellman = min(reversed(probed), key=lambda pair: pair[0].penalised)[1]
            H = evaluate(bellman, 1e-4)
            current = self._best_step(current, H)
            yield H, current

    def _try_probing(
        self, current: Scored, places: Rows, probing: Array
    ) -> Callable[[float], tuple[Scored, Bellman]]:
        """What a size of probing would lead to."""
        signals, loss = self._problem.data.signals, self._problem.error_term
        observer = current.candidate
        shares = loss.weights(replayed([observer], signals))[places]

        def stage_costs(trace: Trace) -> Array:
            """Each belongs to the window that ends with its row's w, probing included."""
            errors = loss.errors(Replays([observer], trace.current[None], trace.e[None]))
            return np.asarray(np.sum(shares * errors[0, places] ** 2, axis=1))

        def at(size: float) -> tuple[Scored, Bellman]:
            traces = [replay(observer, signals, sign * size * probing) for sign in (1, -1)]
            both = np.hstack([history(t, loss.rows[places] + 1, observer.window) for t in traces])
            cost = self._weights if self._papers_cost else np.hstack([*map(stage_costs, traces)])
            bellman = Bellman(transitions(both, observer.K, cost), self._weights.gamma)
            return self._best_step(current, bellman.value_matrix(bellman.fixed_point())), bellman

        return at

    def _best_step(self, current: Scored, H: Array) -> Scored:
        observer, K, best = current.candidate, current.candidate.K, current
        change = (
            improved_gains(H, self._weights.R, self._weights.gamma) - K
            if self._papers_cost
            else _towards_least_value(H, K, self._problem.correction) * usable_gains(observer)
        )
        for length in _STEP_LENGTHS:
            trial = self._problem.score(observer._replace(K=K + length * change), _MARGIN_SHARE)
            if trial.penalised < best.penalised:
                best = trial
            elif best is not current:  # past the bottom of the valley
                break
        return best


def _probed_places(problem: Problem, window: int) -> Rows:
    """Which of the loss's rows end a complete window; no more of them than H needs."""
    places = np.flatnonzero(
        np.isin(problem.error_term.rows + 1, complete_rows(problem.data.signals, window))
    )
    most = _ROWS_PER_UNKNOWN * unknowns(window * (len(problem.correction) + len(problem.error)))
    return places[:: -(-len(places) // most)]


def _towards_least_value(H: Array, K: Array, correction: Array) -> Array:
    """The change -H11^-1 (H11 K + H12) of K, which costs nothing but the value that it leads to.

    No R keeps H11 definite here, so its eigenvalues are kept positive and apart from zero.
    """
    n = len(K)
    sizes = correction[:, None]
    values, axes = np.linalg.eigh(H[:n, :n] * sizes * sizes.T)
    values = np.abs(values) + 0.01 * np.abs(values).max() + 1e-300
    return np.asarray(-sizes * (axes / values @ axes.T @ (sizes * (H[:n, :n] @ K + H[:n, n:]))))


def complete_rows(signals: Signals, window: int) -> Rows:
    """Rows whose window lies within one run and, where enough do, has no missing sample."""
    present = np.isfinite(signals.y)
    inside = signals.age >= window
    for usable in (present.all(axis=1), present.any(axis=1)):
        whole = inside & np.all([np.roll(usable, lag) for lag in range(window + 1)], axis=0)
        if whole.sum() >= inside.sum() / 4:
            return np.flatnonzero(whole)
    return np.flatnonzero(inside)
