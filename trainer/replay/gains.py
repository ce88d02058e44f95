"""Gains K = [K_w, K_e], of shape (n, (L - 1) n + L p), and their layout."""

from typing import NamedTuple

import numpy as np

from qnnobs.runtime.arrays import Array
from qnnobs.runtime.linear import window_of


class Candidate(NamedTuple):
    """All that training may change in an observer."""

    A: Array
    B: Array
    K: Array


def trimmed(K: Array, p: int) -> Array:
    """The same observer in the shortest window that holds every gain that is not zero."""
    n, L = len(K), window_of(K, p)
    K_w, K_e = np.hsplit(K, [(L - 1) * n])
    while L > 1 and not (K_w[:, (L - 2) * n :].any() or K_e[:, (L - 1) * p :].any()):
        L -= 1
    return np.hstack([K_w[:, : (L - 1) * n], K_e[:, : L * p]])


def widened(K: Array, p: int, window: int) -> Array:
    """The same observer in a longer window: the new gains are zero."""
    n, L = len(K), window_of(K, p)
    K_w, K_e = np.hsplit(K, [(L - 1) * n])
    return np.hstack([K_w, np.zeros((n, (window - L) * n)), K_e, np.zeros((n, (window - L) * p))])


def widened_value(H: Array, n: int, p: int, window: int) -> Array:
    """The same value function in a longer window: the new entries are zero."""
    L = len(H) // (n + p)
    kept = np.concatenate([np.arange(L * n), window * n + np.arange(L * p)])
    wide = np.zeros((window * (n + p),) * 2)
    wide[np.ix_(kept, kept)] = H
    return wide


def with_memory(gain: Array, pole: float) -> Array:
    """A Luenberger gain (n, p) as w[k] = pole w[k-1] + gain (e[k] - pole e[k-1]).

    The pole cancels, so the observer is the same. But from here, one small change of a gain adds
    an integrator, which is what follows a steady error in the model.
    """
    return np.hstack([pole * np.eye(len(gain)), gain, -pole * gain])


def regressor_sizes(correction: Array, error: Array, window: int) -> Array:
    """The size of what each column of K multiplies, from those of w (n,) and e (p,)."""
    return np.concatenate([np.tile(correction, window - 1), np.tile(error, window)])
