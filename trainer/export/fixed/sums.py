"""Matrix products in integers, laid out so that no operand can make them overflow.

An operand is a word of 16 or 32 bits, and a sum is twice as wide. A sum counts in units of
2^-fraction of its result.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qnnobs.runtime.common.arrays import Array

Integers = NDArray[np.int64]
_SPARE_BITS = 4  # a factor may lose this many of its word's bits, if that makes its shift cheaper


class UnfitError(Exception):
    """Words of this width will not do. The message says why."""


class Sums(NamedTuple):
    """result[i] = constant[i] + the sum over j of (factor[i, j] operand[j]) >> shift[i, j]."""

    factor: Integers
    shift: Integers
    constant: Integers
    fraction: Integers

    def __call__(self, *operands: Integers) -> Integers:
        """The sums (runs, rows), for operands (runs, columns) given in parts."""
        products = self.factor * np.concatenate(operands, axis=1)[:, None] >> self.shift
        return np.asarray(products.sum(axis=2) + self.constant)

    @property
    def gains(self) -> Array:
        """The matrix that the rounded factors stand for."""
        return np.asarray(self.factor / 2.0 ** (self.shift + self.fraction[:, None]))


def largest(bits: int) -> int:
    """The limit of a word, either way. The one value below its negative means "missing"."""
    return (1 << bits - 1) - 1


def finest_fraction(bits: int, gains: Array, beside: Array) -> Integers:
    """The most fraction bits for each row of gains, if `beside` words' worth is added to it.

    Raises UnfitError if a sum could overflow even with none.
    """
    sizes = np.abs(gains)
    need = np.maximum((sizes.sum(axis=1) + beside) / 2, sizes.max(axis=1, initial=0.5))
    fraction = np.floor(bits - 1 - np.log2(1.001 * need))
    if not (fraction >= 0).all():
        raise UnfitError("a gain is too large for the ranges of the signals that it joins")
    return np.asarray(fraction, np.int64)


def rounded(bits: int, gains: Array, fraction: Integers, origin: Array | None = None) -> Sums:
    """gains (operand - origin). The origin goes through the rounded gains, so it cancels."""
    scaled = gains * 2.0 ** fraction[:, None]
    shift = np.vectorize(_shift, otypes=[np.int64])(bits, scaled)
    factor = np.rint(scaled * 2.0**shift).astype(np.int64)
    factor[np.abs(scaled) * 2.0**bits < 1] = 0  # it could not move the sum by half a unit
    shift[factor == 0] = 0
    offset = np.zeros(len(gains)) if origin is None else factor / 2.0**shift @ origin
    return Sums(factor, shift, -np.rint(offset).astype(np.int64), fraction)


def to_nearest(sums: Sums) -> Sums:
    """The same, such that dropping the fraction rounds, and with no more of it than is needed."""
    unused = np.zeros_like(sums.fraction)
    for i, row in enumerate(sums.factor):
        if (common := math.gcd(*row.tolist())) and not sums.shift[i].any():
            unused[i] = min((common & -common).bit_length() - 1, sums.fraction[i])
    constant = sums.constant + (1 << sums.fraction >> 1) >> unused
    return Sums(sums.factor >> unused[:, None], sums.shift, constant, sums.fraction - unused)


def _shift(bits: int, scaled: float) -> int:
    """The cheapest shift that lets a factor keep its digits."""

    def loss(shift: int) -> float:
        factor = scaled * 2.0**shift
        return abs(round(factor) - factor) / 2.0**shift

    fitting = [s for s in _shifts(bits) if abs(scaled) * 2.0**s < largest(bits)]
    allowed = math.ldexp(abs(scaled), _SPARE_BITS - bits)
    return next((shift for shift in fitting if loss(shift) <= allowed), max(fitting))


def _shifts(bits: int) -> Iterator[int]:
    """Whole bytes come first, since an 8-bit chip takes a loop to shift by anything else."""
    for odd in range(8):
        yield from range(odd, 2 * bits - 1, 8)
