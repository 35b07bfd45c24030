"""The Gaussian sketch ``Y = A Ω`` that a build widens as it goes, and the count of the products that paid for it.

The columns of ``Ω`` depend only on the seed and on the steps in which it grew, and not on the number of ranks. Past
``n / 2`` columns, new ones are made orthogonal to the old, so that ``Ω`` is well conditioned when it becomes square.
Then ``A = Y Ω⁻¹``, and no further product is ever spent.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy

import numpy as np
import scipy

from petsc_h2.backend.devices import to_host
from petsc_h2.backend.tall import column_products, copy_into, in_double, widen
from petsc_h2.compression.checkpoint import IMAGES, OMEGA, Checkpoint
from petsc_h2.compression.estimate import mismatch, typical_singular_value
from petsc_h2.krylov.operators import Operator, column_size
from petsc_h2.tree.cluster import ClusterTree
from petsc_h2.tree.random import gaussian_columns

REPEATED_COLUMNS = 2  # of a checkpoint that are sampled again to check it: its oldest and its newest
_CHECKED_COLUMNS = 8  # the first ones, which show noise and asymmetry, and are always plain Gaussian vectors
# One call of the operator gets many vectors, so that its solves can share their work. But its work space grows with
# them, so a call gets about this many entries on a rank, within these limits on the columns.
_BLOCK_ENTRIES = 1 << 23
_LEAST_BLOCK_COLUMNS, _MOST_BLOCK_COLUMNS = 8, 64
# A checkpoint is of this operator if repeated products differ from it by rounding, or by a share of the tolerance that
# is too small to matter.
_SAME_TO_ROUNDING = 1e-12
_HARMLESS_SHARE = 0.03
# Noise may explain a larger difference, up to this many times its own size and this share of the products' size.
_NOISE_SPREAD = 5
_MOST_NOISE = 1e-2
_QUIETER = 3  # if products now have this many times less noise, the stored ones would spoil them
_GRAM_SHIFT = 1e-12  # of the Gram matrix's diagonal; it keeps a nearly square sketch from breaking Cholesky


class Sketch:
    """Gaussian columns and their images under ``A``, and under ``Aᵀ`` if that differs. Methods are collective.

    Attributes:
        omega: ``(local rows, columns)``, in tree order.
        images: an array of that shape for each *side*. Side 0 is ``A omega``, and side 1 is ``Aᵀ omega``.
    """

    def __init__(self, operator: Operator, tree: ClusterTree, seed: int, wasted: Callable[[], int] = lambda: 0) -> None:
        self.tree = tree
        self.seed = seed
        self._spent, self._wasted = 0, wasted
        self.omega = tree.backend.xp.empty((tree.local_size, 0))
        self.images = [self.omega]
        self._operators = [operator]
        self._cores = [np.empty((0, 0))] * 2
        block = _BLOCK_ENTRIES * tree.communicator.size // tree.n
        self._block = int(np.clip(block, _LEAST_BLOCK_COLUMNS, _MOST_BLOCK_COLUMNS))
        self._checkpoint: Checkpoint | None = None
        self._omega_lu: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def products(self) -> int:
        """How many vectors the operator and its transpose have been applied to."""
        return self._spent + self._wasted()

    @property
    def columns(self) -> int:
        """The present width."""
        return self.omega.shape[1]

    @property
    def sides(self) -> int:
        """How many products a column costs: 1 for a symmetric operator, and else 2."""
        return len(self.images)

    @property
    def complete(self) -> bool:
        """Whether it has ``n`` columns, and so determines the operator."""
        return self._omega_lu is not None

    @property
    def paid_columns(self) -> int:
        """How wide it can grow for no further product, with the columns that the checkpoint holds."""
        kept = (self._checkpoint.columns(IMAGES + side) if self._checkpoint else 0 for side in range(self.sides))
        return max(self.columns, min(kept))

    def keep_in(self, checkpoint: Checkpoint, rtol: float) -> None:
        """From now on, take columns from the file, and add new ones to it. A few products check those that it has."""
        if checkpoint.columns(IMAGES) and not self.columns and (objection := self._objection(checkpoint, rtol)):
            checkpoint.reject(objection)
        self._checkpoint = checkpoint

    def _objection(self, checkpoint: Checkpoint, rtol: float) -> str | None:
        """Why the checkpoint seems to be of another operator, or None if it is of this one.

        Its oldest and its newest sample are made again, and more only if noise may explain a difference.
        """
        communicator = self.tree.communicator
        xp = self.tree.backend.xp
        total = checkpoint.columns(IMAGES)
        count = min(total, _CHECKED_COLUMNS)
        stored = xp.empty((3, self.tree.local_size, count))
        *_, transposed = (checkpoint.read(array, 0, target) for array, target in enumerate(stored))
        noise = mismatch(communicator, stored[0], stored[1], stored[2 if transposed == count else 1])
        omega, images = stored[0], stored[1]
        if total > count:
            checkpoint.read(OMEGA, total - 1, omega[:, 1:2])
            checkpoint.read(IMAGES, total - 1, images[:, 1:2])
        size = column_size(communicator, images)
        fresh = self.spend(self._operators[0], omega[:, :REPEATED_COLUMNS])
        change = column_size(communicator, fresh - images[:, :REPEATED_COLUMNS])
        if change <= max(
            _SAME_TO_ROUNDING * size, _HARMLESS_SHARE * rtol * typical_singular_value(communicator, images)
        ):
            return None
        differ = f"two products differ from its samples by {change / (size or change):.1e} of their size"
        if change > min(_NOISE_SPREAD * noise, _MOST_NOISE * size):
            return differ
        fresh = xp.hstack([fresh, self.spend(self._operators[0], omega[:, REPEATED_COLUMNS:])])
        if mismatch(communicator, omega, fresh, fresh) < noise / _QUIETER:
            return f"{differ}, as those were noisier than products are now"
        return None

    def adopt(self, omega: np.ndarray, images: np.ndarray) -> None:
        """Start an empty sketch of a symmetric operator from ``(local_size, k)`` columns that were paid for earlier."""
        self.omega, self.images = omega, [images]
        if self.columns >= self.tree.n:
            square = to_host(omega[:, : self.tree.n])
            self._omega_lu = scipy.linalg.lu_factor(np.concatenate(self.tree.communicator.gather(square)))

    def continued(self, operator: Operator) -> Sketch:
        """A copy of a symmetric operator's sketch, which has cost nothing so far and grows by `operator`."""
        sketch = copy(self)
        sketch._spent = -self._wasted()
        sketch.images, sketch._cores = self.images[:], self._cores[:]  # these lists change in place
        sketch._operators, sketch._checkpoint = [operator], None
        return sketch

    def store_as(self, dtype: type) -> None:
        """Keep the samples, and all later ones, in float32 or in float64."""
        self.omega, *self.images = (each.astype(dtype, copy=False) for each in (self.omega, *self.images))

    def charge(self, products: int) -> None:
        """Count products that were spent on the same operator elsewhere."""
        self._spent += products

    def core(self, side: int = 0) -> np.ndarray:
        """``Ωᵀ A Ω``, or that of ``Aᵀ``. Only the border that is new since the last call is computed."""
        side %= self.sides
        communicator = self.tree.communicator
        known = self._cores[side]
        images = self.images[side]
        if (old := len(known)) < self.columns:
            right = communicator.sum(column_products(self.omega, images[:, old:]))
            below = communicator.sum(column_products(self.omega[:, old:], images[:, :old]))
            self._cores[side] = np.hstack([np.vstack([known, below]), right])
        return self._cores[side]

    def apply(self, x: np.ndarray, side: int = 0) -> np.ndarray:
        """``A x``, or for side 1 ``Aᵀ x``, for `x` of shape ``(local rows, k)``. A complete sketch makes it free."""
        side %= self.sides
        if self._omega_lu is None:
            return self.spend(self._operators[side], x)
        weights = scipy.linalg.lu_solve(self._omega_lu, np.concatenate(self.tree.communicator.gather(to_host(x))))
        return self.images[side][:, : self.tree.n] @ self.tree.backend.asarray(weights)

    def spend(self, operator: Operator, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Apply `operator` to `x` in blocks of bounded width, and count the products. The result goes to any `out`."""
        y = np.empty_like(x) if out is None else out
        for first in range(0, x.shape[1], self._block):
            block = slice(first, first + self._block)
            copy_into(y[:, block], operator(in_double(x[:, block])))
        self._spent += x.shape[1]
        return y

    def add_transpose(self, transpose: Operator, images: np.ndarray) -> None:
        """Sample the transpose too from now on. `images` are its products with all of `omega`."""
        self._operators.append(transpose)
        self.images.append(images)
        if self._checkpoint:
            self._checkpoint.keep(IMAGES + 1, images)

    def grow(self, columns: int) -> None:
        """Extend the sketch to that many columns."""
        if self.columns < self.tree.n < columns:
            self.grow(self.tree.n)
        if columns <= self.columns:
            return
        old = self.columns
        if columns > self.tree.n // 2:  # the steps towards a square sketch would amplify the rounding of float32
            self.store_as(float)
        self._widen(columns)
        try:
            gaussian_columns(self.tree, columns - old, self.seed, old, out=self.omega[:, old:])
            if self.complete:
                for side, images in enumerate(self.images):
                    images[:, old:] = self.apply(self.omega[:, old:], side)
            else:
                self._sample_from(old)
        except BaseException:  # the user may catch it, and go on with what was paid for
            self.omega = self.omega[:, :old]
            self.images = [each[:, :old] for each in self.images]
            raise
        if columns == self.tree.n:
            self._omega_lu = scipy.linalg.lu_factor(np.concatenate(self.tree.communicator.gather(to_host(self.omega))))

    def _sample_from(self, old: int) -> None:
        """Fill the images from column `old` on: from the checkpoint as far as it goes, and then by products."""
        checkpoint, omega = self._checkpoint, self.omega
        if checkpoint and old < (stop := min(checkpoint.columns(OMEGA), self.columns)):
            drawn = omega[:, stop - 1].copy()
            checkpoint.read(OMEGA, old, omega[:, old:])
            if self.tree.communicator.any((drawn != omega[:, stop - 1]).any()):  # the file's sketch grew in other steps
                gaussian_columns(self.tree, self.columns - stop, self.seed, stop, 2, out=omega[:, stop:])
        self._spread(max(old, _CHECKED_COLUMNS, self.tree.n // 2, checkpoint.columns(OMEGA) if checkpoint else 0))
        for side, images in enumerate(self.images):
            start = old + (checkpoint.read(IMAGES + side, old, images[:, old:]) if checkpoint else 0)
            for first in range(start, self.columns, self._block):
                stop = min(first + self._block, self.columns)
                self.spend(self._operators[side], omega[:, first:stop], images[:, first:stop])
                if checkpoint and checkpoint.keep(OMEGA, omega[:, :stop]):
                    checkpoint.keep(IMAGES + side, images[:, :stop])

    def _spread(self, first: int) -> None:
        """Make the columns from `first` on orthogonal to all others: a square Gaussian `omega` would amplify noise."""
        if first < self.columns:
            n = self.tree.n
            gram = self.tree.communicator.sum(self.omega.T @ self.omega)
            lower = np.linalg.cholesky(gram + _GRAM_SHIFT * n * np.eye(len(gram)))
            weights = scipy.linalg.solve_triangular(lower.T, np.sqrt(n) * np.eye(len(gram))[:, first:])
            self.omega[:, first:] = self.omega @ self.tree.backend.asarray(weights)

    def _widen(self, columns: int) -> None:
        """Make room for that many columns, one array at a time, so that only one is ever held twice."""
        arrays = [self.omega, *self.images]
        del self.omega, self.images  # so that `widen` holds the only reference
        try:
            for i in range(len(arrays)):
                widen(arrays, i, columns)
        finally:
            self.omega, *self.images = arrays
