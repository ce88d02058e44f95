"""How long a window the model needs, and how many rows the window needs."""

from qnnobs.runtime.common.limits import MAX_WINDOW, check_window
from qnnobs.runtime.formulas.linear import observability
from qnnobs.runtime.model.dynamics import is_nonlinear
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.qnn.quadratic import unknowns

MIN_ROWS = 50


def rows_needed(model: Model, window: int) -> int:
    """At least a row for each unknown of H."""
    return max(MIN_ROWS, unknowns(window * (model.n + model.p)) + window)


def default_window(model: Model, rows: int, exact: bool) -> int:
    """The shortest window that reveals the state; at least 2, and unless `exact`, a small H."""
    if is_nonlinear(model) and not exact:
        return 1  # a longer one follows the errors of a linear model, and here would only overfit
    window = max(2, observability(model.A, model.C)[0])
    while not exact and window > 2:
        if window * (model.n + model.p) <= 24 and rows_needed(model, window) <= rows:
            break
        window -= 1
    return check_window(min(window, MAX_WINDOW), model.n, model.p)
