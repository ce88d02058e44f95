"""The value matrix that a policy keeps, and how policy iteration's settled."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import RunError
from qnnobs.trainer.iteration.policy_iteration import evaluated
from qnnobs.trainer.iteration.value import Evaluator
from qnnobs.trainer.replay.gains import Candidate
from qnnobs.trainer.review.outcome import Outcome

_SETTLED = 1e-3  # of H. Each further digit takes more solves where the bound holds


def value_of(gain: Candidate, outcome: Outcome) -> Array | None:
    """H for the gain as it is stored, under the paper's cost; None if the solver fails.

    A value cannot be negative, so the SDP holds it semidefinite, except in the paper's own method.
    """
    learned, options = outcome.learned, outcome.options
    assert learned
    fit, tolerance = options.fit, 1e-7
    if options.method != "plain":
        solver = "clarabel" if fit.solver == "clarabel" else "scs"  # the others have no cones
        fit, tolerance = replace(fit, solver=solver, semidefinite=True), _SETTLED
    given = (outcome.tuned.data.signals, learned.weights, learned.probing)
    try:
        H, _ = evaluated(gain, *given, Evaluator(fit), tolerance)
    except (RunError, np.linalg.LinAlgError):
        return None
    return H if np.isfinite(H).all() else None


def changes(values: list[Array]) -> list[float]:
    """How far each H is from the one before, as a share of its size and free of units."""
    found = []
    for before, after in pairwise(values):
        sizes = np.sqrt(np.maximum(*(np.abs(np.diag(H)) for H in (before, after))))
        unit = np.outer(sizes, sizes) + 1e-300
        share = np.linalg.norm((after - before) / unit) / (np.linalg.norm(after / unit) + 1e-300)
        found.append(float(f"{np.nan_to_num(share):.3g}"))
    return found
