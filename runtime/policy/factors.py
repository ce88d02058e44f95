"""The slots "U" and "D" that hold a filter's covariance, and the steps that change them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.formulas.routines import Values, Writer, is_zero
from qnnobs.runtime.policy import covariance


class Factors:
    """Every step is written out in full, less its zeros, which is quickest for a few states."""

    def __init__(self, n: int) -> None:
        self.n = n
        self._places = covariance.unit_upper(np.arange(n * (n - 1) // 2), n)

    def routines(self) -> list[Callable[[Writer], None]]:
        """Those that the steps invoke."""
        return []

    def load(self, w: Writer) -> tuple[Values, Values]:
        n = self.n
        return covariance.unit_upper(w.load("U", n * (n - 1) // 2), n), w.load("D", n)

    def variance_along(self, w: Writer, H: Values) -> Any:
        """H P H', for one row H (n,)."""
        U, D = self.load(w)
        return (f := H @ U) @ (D * f)

    def take(self, w: Writer, H: Values, e: Any, R: Any) -> None:
        """Correct "x" and P by the reading whose `variance_along` was last taken."""
        self._take(w, H @ self.load(w)[0], e, R)

    def propagate(self, w: Writer, F: Values, G: Values, inputs: Values, states: Values) -> Values:
        """P = F P F' + G diag(inputs) G' + diag(states). Returns the new D."""
        U, D = self.load(w)
        W, weights = np.hstack([F @ U, G, np.eye(self.n)]), np.concatenate([D, inputs, states])
        return self._store(w, *covariance.factors_of(W, weights))

    def add(self, w: Writer, V: Values, weights: Values) -> None:
        """P += V diag(weights) V', for V (n, k)."""
        U, D = self.load(w)
        self._store(w, *covariance.factors_of(np.hstack([U, V]), np.append(D, weights)))

    def _take(self, w: Writer, f: Values, e: Any, R: Any) -> None:
        PH, S = np.empty(0, object), R
        for j in range(self.n):
            PH, S, u, d = covariance.after_reading(PH, S, f[j], *self._column(w, j))
            self._store_column(w, j, u, d)
        w.store("x", w.load("x", self.n) + PH * (e / S))

    def _column(self, w: Writer, j: int) -> tuple[Values, Any]:
        """Column j of U above the diagonal, and D[j]."""
        u = np.array([w.load("U", 1, place)[0] for place in self._places[:j, j]], object)
        return u, w.load("D", 1, j)[0]

    def _store_column(self, w: Writer, j: int, u: Values, d: Any) -> None:
        for place, entry in zip(self._places[:j, j], u, strict=True):
            w.store("U", entry, place)
        w.store("D", d, j)

    def _store(self, w: Writer, U: Values, D: Values) -> Values:
        w.store("U", covariance.above_diagonal(U))
        w.store("D", D)
        return D


class ByColumns(Factors):
    """A few routines are run over and over, for each reading and for each column of P.

    So the code grows only as the square of the states. They take their arguments in the slots
    "F", "given", "column" and "scalars".

    Args:
        pattern: (n, n), the zeros and ones that F always has, and NaN elsewhere.
    """

    def __init__(self, pattern: Array) -> None:
        super().__init__(len(pattern))
        self._pattern, self._free = pattern, np.isnan(pattern)

    def routines(self) -> list[Callable[[Writer], None]]:
        return [self.weigh_column, self.take_reading, self.move_column, self.add_column]

    def variance_along(self, w: Writer, H: Values) -> Any:
        w.store("column", H @ self.load(w)[0])
        w.invoke("weigh_column")
        return w.load("scalars")[0]

    def take(self, w: Writer, H: Values, e: Any, R: Any) -> None:
        w.store("scalars", [e, R])
        w.invoke("take_reading")

    def propagate(self, w: Writer, F: Values, G: Values, inputs: Values, states: Values) -> Values:
        """The new P starts as diag(states), and gains each column of F U and of G in turn.

        A column of the old factors is read only when the new ones come to need its place.
        """
        w.store("F", F[self._free])
        old = list[tuple[Values, Any]]()
        for j in range(self.n):
            length = max(_length(self._pattern[:, : j + 1]), j + 1)
            for k in range(len(old), length):
                old.append(self._column(w, k))
                self._store_column(w, k, np.zeros(k), states[k])
            w.store("given", np.append(old[j][0], 1.0))
            w.store("scalars", [old[j][1], length, j + 1])
            w.invoke("move_column")
            w.invoke("add_column")
        self.add(w, G, inputs)
        return w.load("D", self.n)

    def add(self, w: Writer, V: Values, weights: Values) -> None:
        for column, weight in zip(V.T, weights, strict=True):
            if length := _length(column[:, None]):
                w.store("column", column[:length])
                w.store("scalars", [weight, length])
                w.invoke("add_column")

    def weigh_column(self, w: Writer) -> None:
        f = w.load("column", self.n)
        w.store("scalars", f @ (w.load("D", self.n) * f))

    def take_reading(self, w: Writer) -> None:
        self._take(w, w.load("column", self.n), *w.load("scalars", 2))

    def move_column(self, w: Writer) -> None:
        """F times a given column, of some length."""
        length, places = w.load("scalars", 1, 2)[0], np.cumsum(self._free).reshape(self.n, -1) - 1
        w.store("column", np.zeros(self.n))
        for j in range(self.n):
            with w.unless_below(length, j + 0.5):
                entry = w.load("given", 1, j)[0]
                for i in np.flatnonzero(self._pattern[:, j]).tolist():
                    slope = w.load("F", 1, int(places[i, j]))[0] if self._free[i, j] else 1.0
                    w.store("column", w.load("column", 1, i)[0] + slope * entry, i)

    def add_column(self, w: Writer) -> None:
        """P += weight a a', for a column a of some length, by rotations from its last entry up."""
        length = w.load("scalars", 1, 1)[0]
        for j in reversed(range(self.n)):
            with w.unless_below(length, j + 0.5):
                given = w.load("scalars")[0], w.load("column", j + 1), *self._column(w, j)
                weight, a, u, d = covariance.rotated(*given)
                self._store_column(w, j, u, d)
                w.store("scalars", weight)
                w.store("column", a)


def _length(V: Values) -> int:
    """The rows of a matrix, down to the last that may be other than zero."""
    return max((i + 1 for i, row in enumerate(V) if not all(map(is_zero, row))), default=0)
