"""Products and factorizations of stacks on the CPU."""

from __future__ import annotations

import numpy as np
import scipy

from petsc_h2.backend.cpu import eigen, elimination, stacks
from petsc_h2.backend.cpu.copies import plain

_LARGEST_EIGEN = 160  # rows, above which LAPACK's divide and conquer wins


def svd(stack: np.ndarray, full_matrices: bool = False) -> tuple[np.ndarray, ...]:
    """NumPy's `svd` of a stack. Where its divide and conquer does not converge, the slower QR iteration takes over."""
    try:
        return np.linalg.svd(stack, full_matrices)
    except np.linalg.LinAlgError:
        if not np.isfinite(stack).all():
            raise
    found = [scipy.linalg.svd(each, full_matrices, lapack_driver="gesvd") for each in stack]
    return tuple(map(np.stack, zip(*found, strict=True)))


class Lapack:
    """The `Linalg` of the CPU: our own kernels where they are several times faster, and else NumPy's LAPACK.

    Nothing is padded, so all matrices of a stack have its shape.
    """

    product = staticmethod(stacks.product)
    transposed = staticmethod(stacks.transposed)

    def orthonormal_columns(self, stack: np.ndarray) -> np.ndarray:
        return np.linalg.qr(stack)[0]

    def triangular_factor(self, stack: np.ndarray) -> np.ndarray:
        return np.linalg.qr(stack, mode="r")

    def reflections(self, stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.qr(stack, mode="raw")

    def eigenpairs(self, stack: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, size = stack.shape[:2]
        if not 0 < size <= _LARGEST_EIGEN:
            values, vectors = np.linalg.eigh(stack)
            return values[:, ::-1], vectors[:, :, ::-1].copy()
        values, vectors = np.empty((count, size)), np.empty(stack.shape)
        eigen.eigenpairs(plain(stack), values, vectors, elimination.work_space(2 * size + 4, size))
        return values, vectors.swapaxes(1, 2)

    def right_singular(self, stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, values, vectors = svd(stack)
        return values, vectors

    def left_singular(self, stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        vectors, values, _ = svd(self.triangular_factor(stack.swapaxes(1, 2)).swapaxes(1, 2), full_matrices=True)
        return vectors, values

    cholesky = staticmethod(elimination.cholesky)
