"""The slots "U" and "D" that hold a filter's covariance, and the steps that change them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qnnobs.runtime.formulas.routines import Values, Writer, is_zero
from qnnobs.runtime.policy import covariance


class Factors:
    """Every step is written out in full, less its zeros, which is quickest for a few states."""

    def __init__(self, n: int) -> None:
        self.n = n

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

    def take(self, w: Writer, H: Values, e: Any) -> None:
        """Correct "x" and P by the reading whose `variance_along` was last taken, and "R"."""
        self._take(w, H @ self.load(w)[0], e)

    def propagate(self, w: Writer, F: Values, G: Values, inputs: Values, states: Values) -> Values:
        """P = F P F' + G diag(inputs) G' + diag(states). Returns the new D."""
        U, D = self.load(w)
        W, weights = np.hstack([F @ U, G, np.eye(self.n)]), np.concatenate([D, inputs, states])
        return self._store(w, *covariance.factors_of(W, weights))

    def add(self, w: Writer, V: Values, weights: Values) -> None:
        """P += V diag(weights) V', for V (n, k)."""
        U, D = self.load(w)
        self._store(w, *covariance.factors_of(np.hstack([U, V]), np.append(D, weights)))

    def _take(self, w: Writer, f: Values, e: Any) -> None:
        move, U, D = covariance.after_reading(*self.load(w), f, w.load("R")[0], e)
        w.store("x", w.load("x", self.n) + move)
        self._store(w, U, D)

    def _store(self, w: Writer, U: Values, D: Values) -> Values:
        w.store("U", covariance.above_diagonal(U))
        w.store("D", D)
        return D


class ByColumns(Factors):
    """Every reading runs one routine, and every column that is added to P another.

    So the code grows as the square of the states. They take their arguments in the slots "column"
    and "scalars".
    """

    def routines(self) -> list[Callable[[Writer], None]]:
        return [self.take_reading, self.add_column]

    def variance_along(self, w: Writer, H: Values) -> Any:
        U, D = self.load(w)
        w.store("column", f := H @ U)
        return f @ (D * f)

    def take(self, w: Writer, H: Values, e: Any) -> None:
        w.store("scalars", e)
        w.invoke("take_reading")

    def propagate(self, w: Writer, F: Values, G: Values, inputs: Values, states: Values) -> Values:
        """The new P starts as diag(states), and gains each column of F U and of G in turn."""
        U, D = self.load(w)
        self._store(w, np.eye(self.n), states)
        self.add(w, np.hstack([F @ U, G]), np.append(D, inputs))
        return w.load("D", self.n)

    def add(self, w: Writer, V: Values, weights: Values) -> None:
        for column, weight in zip(V.T, weights, strict=True):
            if rows := [i for i, entry in enumerate(column) if not is_zero(entry)]:
                w.store("column", column[: rows[-1] + 1])
                w.store("scalars", [weight, rows[-1] + 1])
                w.invoke("add_column")

    def take_reading(self, w: Writer) -> None:
        self._take(w, w.load("column", self.n), w.load("scalars")[0])

    def add_column(self, w: Writer) -> None:
        """P += weight a a', for the first `length` entries of a, by rotations from the last up."""
        length, places = (
            w.load("scalars", 1, 1)[0],
            covariance.unit_upper(np.arange(self.n * (self.n - 1) // 2), self.n),
        )
        for j in reversed(range(self.n)):
            with w.unless_below(length, j + 0.5):
                column = np.array([w.load("U", 1, k)[0] for k in places[:j, j]], object)
                weight, a, column, d = covariance.rotated(
                    w.load("scalars")[0], w.load("column", j + 1), column, w.load("D", 1, j)[0]
                )
                w.store("scalars", weight)
                w.store("D", d, j)
                for i, k in enumerate(places[:j, j]):
                    w.store("U", column[i], k)
                    w.store("column", a[i], i)
