"""The truncated inverse root of a Gram matrix, which makes vectors orthonormal or conjugate."""

from __future__ import annotations

import numpy as np


def inverse_root(gram: np.ndarray, floor: float) -> np.ndarray:
    """The ``(k, rank)`` matrix ``T`` with ``Tᵀ gram T = I``, on the clearly positive part of a small matrix.

    That is the part above `floor`, and above the noise that the matrix shows by its skew part or by a negative value.
    """
    values, vectors = np.linalg.eigh((gram + gram.T) / 2)
    kept = values > max(floor, -2 * values.min(initial=0.0), np.abs(gram - gram.T).max(initial=0.0))
    return vectors[:, kept] / np.sqrt(values[kept])
