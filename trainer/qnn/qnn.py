"""The two-layer quadratic neural network, trained to its global optimum by an SDP."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from qnnobs.runtime.common.arrays import Array, finite, numbers, scalar, series
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.limits import MAX_VALUE_SIZE
from qnnobs.trainer.qnn.neurons import cone_neurons, square_neurons
from qnnobs.trainer.qnn.quadratic import features, pack, quadratic_form, row_blocks
from qnnobs.trainer.qnn.sdp import Fit, Program


@dataclass(frozen=True, eq=False)
class QNN:
    """A trained network with d inputs, L hidden neurons and one output. Made by `QNN.fit`.

        output(x) = sum over j of v[j] f(W[j] . x) = [x; 1]' H [x; 1],   f(z) = a z^2 + b z + c

    Attributes:
        H: (d + 1, d + 1), the quadratic form.
        W, v: (L, d) hidden weights, each row of unit length, and (L,) output weights.
        Z_plus, Z_minus: (d + 1, d + 1), the solution of the SDP.
        a, b, c: the activation.
    """

    H: Array
    W: Array
    v: Array
    Z_plus: Array
    Z_minus: Array
    a: float
    b: float
    c: float

    @property
    def neurons(self) -> int:
        """L, the number of hidden neurons."""
        return len(self.v)

    def predict(self, X: ArrayLike) -> Array:
        """[x; 1]' H [x; 1] for each row of X (N, d); shape (N,)."""
        inputs = series("X", X, len(self.H) - 1)
        return quadratic_form(self.H, np.column_stack([inputs, np.ones(len(inputs))]))

    @classmethod
    def fit(
        cls,
        X: ArrayLike,
        Y: ArrayLike,
        *,
        a: float = 1.0,
        b: float = 0.0,
        c: float = 0.0,
        beta: float = 0.0,
        loss: str = "squared",
        delta: float = 1.0,
        solver: str = "scs",
    ) -> "QNN":
        """Train on inputs X (N, d) and labels Y (N,).

            minimise   sum of loss(output(x) - y) + beta trace(Z1+ + Z1-)
            over       Z+, Z- = [[Z1, Z2], [Z2', trace Z1]] >= 0
            where      output(x) = a x'Z1 x + b x'Z2 + c trace Z1,  for Z = Z+ - Z-

        Args:
            loss: "squared", "absolute", or "huber": r^2 up to delta, then 2 delta |r| - delta^2.
            solver: "scs" or "clarabel"; at beta = 0 also "osqp" and, for squared loss, "lstsq".

        Raises:
            InputError: a wrong shape or setting, or data that are not finite.
            RunError: the solver did not reach the optimum.
        """
        fit = Fit(beta, loss, solver, delta)
        a, b, c = scalar("a", a), scalar("b", b), scalar("c", c)
        if not a:
            raise InputError("a is zero, so the network is not quadratic. Use a = 1")
        inputs, labels = _training_set(X, Y)

        # Solve for unit-sized inputs and labels. The change of variables keeps the same optimum.
        spread, height = _sizes(inputs), float(_sizes(labels))
        corner = float(np.sqrt(np.mean(spread**-2)))
        weights = (spread * corner) ** -2
        inputs, labels = inputs / spread, labels / height
        beta *= corner**2 / (1 if loss == "absolute" else height)

        def rows(block: slice) -> Array:
            x = inputs[block]
            quadratic = a * features(x) + c * pack(np.diag(spread**-2))
            return np.column_stack([quadratic, *([b * corner * x] if b else []), labels[block]])

        if loss == "squared":  # a QR factor carries the whole data set
            table = rows(slice(0))
            for block in row_blocks(len(labels), table.shape[1]):
                table = np.asarray(np.linalg.qr(np.vstack([table, rows(block)]), mode="r"))
            table, beta = table / np.sqrt(len(labels)), beta / len(labels)
        else:
            table = rows(slice(None))
        program = Program(table[:, :-1], weights, replace(fit, beta=beta, delta=delta / height))
        _, plus, minus = program.solve(table[:, -1])

        back = np.append(1 / spread, [corner] if b else [])
        plus, minus = (height * np.outer(back, back) * Z for Z in (plus, minus))
        return cls._from_cones(plus, minus, a, b, c, floor=1e-7 * height * back.min() ** 2)

    @classmethod
    def _from_cones(
        cls, plus: Array, minus: Array, a: float, b: float, c: float, floor: float
    ) -> "QNN":
        if b:
            (W_plus, v_plus), (W_minus, v_minus) = (cone_neurons(Z, floor) for Z in (plus, minus))
            W, v = np.vstack([W_plus, W_minus]), np.concatenate([v_plus, -v_minus])
        else:
            W, v = square_neurons(plus - minus, floor)
            plus, minus = (np.pad(Z, (0, 1)) for Z in (plus, minus))
            plus[-1, -1], minus[-1, -1] = np.trace(plus), np.trace(minus)
        Z1, Z2 = (plus - minus)[:-1, :-1], (plus - minus)[:-1, -1:]
        H = np.block([[a * Z1, b / 2 * Z2], [b / 2 * Z2.T, c * np.trace(Z1)]])
        return cls(H, W, v, plus, minus, a, b, c)


def _training_set(X: ArrayLike, Y: ArrayLike) -> tuple[Array, Array]:
    given = numbers("X", X)
    inputs = finite("X", series("X", given, given.shape[1] if given.ndim == 2 else 1))
    if not len(inputs) or not 1 <= inputs.shape[1] <= MAX_VALUE_SIZE:
        raise InputError(
            f"X must have at least one row and 1 to {MAX_VALUE_SIZE} columns, "
            f"but has shape {inputs.shape}"
        )
    return inputs, finite("Y", series("Y", Y, 1, len(inputs)))[:, 0]


def _sizes(values: Array) -> Array:
    rms = np.sqrt(np.mean(values**2, axis=0))
    return np.where(rms > 0, rms, 1.0)
