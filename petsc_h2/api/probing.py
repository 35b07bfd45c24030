"""The entries of a sparse matrix that the user has only as an operator, found from its products.

The columns are dealt at random into buckets. For each bucket, three products give every row the sums over that bucket

    Σ aⱼ,    Σ aⱼ j,    Σ aⱼ wⱼ,

with random ``wⱼ``. If the row has only one entry there, the first sum is its value, the second over the first is its
column, and the third confirms that. What has been found is subtracted, and the columns are dealt again. It is the
peeling of Goodrich and Mitzenmacher (Invertible Bloom lookup tables, 2011), and needs neither a pattern nor points.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from petsc_h2.api.checks import require_finite, require_same
from petsc_h2.api.operators import block_function, is_sparse
from petsc_h2.backend.base import Backend
from petsc_h2.backend.devices import to_host
from petsc_h2.krylov.operators import Operator
from petsc_h2.parallel.communicator import Communicator

# The buckets of each deal. They grow until they outnumber the entries of a row, and serve up to about 150 of those.
_BUCKETS = (8, 8, 16, 16, 32, 32, 64, 64, 128, 128, 128, 128)
_ROUNDING = 1e-11  # of a row's size; a smaller sum counts as zero


class Probed:
    """Turns each regularization of a sequence into a sparse matrix. It is collective."""

    def __init__(self, communicator: Communicator, backend: Backend) -> None:
        self._communicator, self._backend = communicator, backend
        self._last: sp.csr_array | None = None
        self._is_dense = False

    def sparse(self, regularization: Any, rows: int) -> Any:
        """A sparse matrix as it is, this rank's `rows` of an operator that is sparse, and else None."""
        communicator = self._communicator
        require_same(communicator, regularization is None, "leaving out regularization")
        if hasattr(regularization, "log_density"):  # a Matern, whose class is in a later layer
            regularization = getattr(regularization, "precision", regularization)
        if regularization is None or is_sparse(communicator, regularization, "regularization"):
            return regularization
        if self._is_dense:
            return None
        try:
            function = block_function(communicator, regularization, rows)
        except (TypeError, ValueError) as error:
            raise type(error)(f"in regularization, {error}") from error
        n, first = communicator.sum(rows), communicator.bounds(rows)[communicator.rank]

        def product(whole: Any) -> np.ndarray:
            """Every rank knows the whole of a probe, which is an array or a sparse one."""
            block = whole[first : first + rows]
            image = to_host(function(self._backend.asarray(block.toarray() if sp.issparse(block) else block.copy())))
            with communicator.agree():
                require_finite(image, "the result of regularization", communicator, "check its product")
            return image.copy()

        last = self._last if self._last is not None and self._last.shape[1] == n else None
        self._last = _entries(communicator, product, sp.csr_array((rows, n)) if last is None else last)
        if self._last is None:
            self._is_dense = True
            message = (
                "regularization is an operator that is not sparse in double precision, so it and any later one are "
                "learned with the rest, at more products; pass a sparse matrix near it, as with a lumped mass"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        return self._last


def _entries(communicator: Communicator, product: Operator, guess: sp.csr_array) -> sp.csr_array | None:
    """This rank's rows of the operator, or None if they are too full. A multiple of the `guess` takes one block."""
    n, rng = guess.shape[1], np.random.default_rng(0)
    tests = rng.standard_normal((n, 4))
    images = product(tests)
    floor = _ROUNDING * np.abs(images).max(axis=1, keepdims=True)

    def fits(matrix: sp.csr_array) -> bool:
        return not communicator.any((np.abs(images - matrix @ tests) > 100 * floor).any())

    if fits(guess):
        return guess
    guessed = guess @ tests
    if (size := communicator.sum(np.vdot(guessed, guessed))) and fits(
        scaled := communicator.sum(np.vdot(guessed, images)) / size * guess
    ):
        return scaled
    found, columns = sp.csr_array(guess.shape), np.arange(n)
    for count in _BUCKETS:
        bucket, marks = rng.integers(count, size=n), rng.random(n)
        deals = (sp.csr_array((each, (columns, bucket)), shape=(n, count)) for each in (np.ones(n), columns / n, marks))
        values, moments, marked = (product(deal) - (found @ deal).toarray() for deal in deals)
        i, k = np.nonzero(np.abs(values) > floor)
        j = np.clip(np.rint(n * moments[i, k] / values[i, k]), 0, n - 1).astype(int)
        alone = (bucket[j] == k) & (np.abs(marked[i, k] - values[i, k] * marks[j]) <= floor[i, 0])
        found = found + sp.csr_array((values[i, k][alone], (i[alone], j[alone])), shape=found.shape)
        if fits(found):
            return found
    return None
