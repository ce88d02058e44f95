"""Refinement: the gains fitted to the replayed loss, and shrunk towards where they start."""

from collections.abc import Sequence

import numpy as np

from qnnobs.trainer.fit.levenberg_marquardt import Block, Point, Replayed, minimum
from qnnobs.trainer.fit.problem import Problem, Scored, replayed
from qnnobs.trainer.loss.objective import Replays
from qnnobs.trainer.replay.gains import Candidate, regressor_sizes, usable_gains

_SHRINKAGES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-6)
_STEPS = 6  # at each


def refine(problem: Problem, anchor: Candidate) -> list[Scored]:
    """The policies that minimise loss + shrinkage |move|^2, for each shrinkage in turn.

    A move is in units of a typical change of each gain. The path ends once the held-out loss has
    turned upwards.
    """
    units = np.outer(
        problem.correction, 1 / regressor_sizes(problem.correction, problem.error, anchor.window)
    )
    room = np.tile(np.where(usable_gains(anchor), np.inf, 0), len(units))

    def candidate(point: Point) -> Candidate:
        return anchor._replace(K=anchor.K + point["gains"].reshape(units.shape) * units)

    def replays(points: Sequence[Point]) -> Replays:
        return replayed([*map(candidate, points)], problem.data.signals)

    surface = Replayed(problem.objective, replays)
    point: Point = {"gains": np.zeros(units.size)}
    path: list[Scored] = []
    for shrinkage in _SHRINKAGES:
        point = minimum(surface, point, {"gains": Block(0, shrinkage, -room, room)}, _STEPS, 1e-3)
        path.append(problem.score(candidate(point)))
        if path[-1].held_out > min(each.held_out for each in path) + 0.01:
            break
    return path
