"""Dense linear algebra on stacks of matrices, ``(count, rows, cols)``."""

from __future__ import annotations

import numpy as np

from petsc_h2.backend.devices import backend_of

# A Gram matrix loses singular values below sqrt(eps) of the largest; this leaves a margin.
_GRAM_RESOLUTION = 1e-6


def transposed(stack: np.ndarray) -> np.ndarray:
    return stack.swapaxes(-1, -2)


def symmetrized(stack: np.ndarray) -> np.ndarray:
    return 0.5 * (stack + transposed(stack))


def identity_like(stack: np.ndarray) -> np.ndarray:
    """The identity with the shape of one of its matrices, on its backend."""
    return backend_of(stack).xp.eye(*stack.shape[-2:])


def sandwich(left: np.ndarray, middle: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left @ middle @ transposed(right)


def times_transposed(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left @ transposed(right)


def orthonormal_rows(stack: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span at least the given ones."""
    return transposed(np.linalg.qr(transposed(stack))[0])


def triangular_factor(stack: np.ndarray) -> np.ndarray:
    """``R`` with ``Rᵀ R = Aᵀ A``, and no more rows than columns."""
    return np.linalg.qr(stack, mode="r")


def rounded_ranks(wanted: np.ndarray, most: int) -> np.ndarray:
    """Basis sizes round up to a multiple of four, so that a level has few buckets and its rows fill registers."""
    return np.minimum(-(-wanted // 4) * 4, most)


def row_least_squares(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The ``X`` that minimizes ``‖X rows − values‖``, for well-conditioned, wide `rows`."""
    return transposed(np.linalg.solve(rows @ transposed(rows), rows @ transposed(values)))


def left_singular(stack: np.ndarray, resolution: float) -> tuple[np.ndarray, np.ndarray]:
    """Left singular vectors and descending values of wide matrices, accurate down to `resolution`."""
    gram = stack @ transposed(stack)
    if resolution >= _GRAM_RESOLUTION * np.sqrt(float(np.trace(gram, axis1=1, axis2=2).max())):
        squares, vectors = np.linalg.eigh(gram)
        return vectors[:, :, ::-1], np.sqrt(np.maximum(squares[:, ::-1], 0))
    vectors, values, _ = np.linalg.svd(transposed(triangular_factor(transposed(stack))))
    return vectors, values
