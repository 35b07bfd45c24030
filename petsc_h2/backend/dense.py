"""Dense linear algebra on stacks of matrices, ``(count, rows, cols)``."""

from __future__ import annotations

import numpy as np

from petsc_h2.backend.devices import backend_of, to_host

# A Gram matrix loses singular values below sqrt(eps) of the largest; this leaves a margin.
_GRAM_RESOLUTION = 1e-6
_CUBE_RESOLUTION = 1e-4  # the same for a product of three
_LEAST_HALF = 24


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


def with_fixed_signs(rows: np.ndarray) -> np.ndarray:
    """Rounding may flip a singular vector. This undoes that, by weights that no symmetry of a mesh cancels."""
    weights = backend_of(rows).asarray(np.cos(np.arange(rows.shape[2]) ** 2.0)[:, None])
    return rows * np.where(rows @ weights < 0, -1.0, 1.0)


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
    return _accurately(stack, stack @ transposed(stack), resolution)


def leading_singular(stack: np.ndarray, resolution: float) -> tuple[np.ndarray, np.ndarray]:
    """`left_singular` for random mixtures of columns. Some pairs below `resolution` may be zero.

    One step of subspace iteration, and an eigenproblem of half the size, take a third of the time. Each matrix
    takes that way or not by itself, so that the batch does not change the result.
    """
    gram, half, backend = stack @ transposed(stack), stack.shape[1] // 2, backend_of(stack)
    quick = to_host(np.trace(gram, axis1=1, axis2=2)) <= (resolution / _CUBE_RESOLUTION) ** 2
    if not (_LEAST_HALF <= half <= stack.shape[2] and quick.any()):
        return _accurately(stack, gram, resolution)
    span = np.linalg.qr(gram @ (stack[:, :, :half] / (resolution or 1)))[0]
    vectors, values = np.zeros_like(gram), np.zeros_like(gram[:, 0])
    mixers, values[:, :half] = _from_gram(transposed(span) @ gram @ span)
    vectors[:, :, :half] = span @ mixers
    if len(rest := np.flatnonzero(~quick | (to_host(values[:, 2 * half // 3]) >= resolution))):
        rest = backend.asarray(rest)
        vectors[rest], values[rest] = _accurately(stack[rest], gram[rest], resolution)
    return vectors, values


def _accurately(stack: np.ndarray, gram: np.ndarray, resolution: float) -> tuple[np.ndarray, np.ndarray]:
    if resolution >= _GRAM_RESOLUTION * np.sqrt(float(np.trace(gram, axis1=1, axis2=2).max())):
        return _from_gram(gram)
    vectors, values, _ = np.linalg.svd(transposed(triangular_factor(transposed(stack))))
    return vectors, values


def _from_gram(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    squares, vectors = np.linalg.eigh(gram)
    return vectors[:, :, ::-1].copy(), np.sqrt(np.maximum(squares[:, ::-1], 0))
