"""A global low-rank approximation from a sketch, by Nyström's formula.

With ``Y = A Ω`` and ``Z = Aᵀ Ω``, it is ``Y (Ωᵀ Y)⁺ Zᵀ``, and needs no second pass over the operator. For a positive
semidefinite operator it is positive semidefinite too, and never exceeds ``A`` (see Halko, Martinsson and Tropp,
Finding structure with randomness, SIAM Review 53, 2011, section 5.4). For any other, the core ``Ωᵀ Y`` can be nearly
singular by chance, so a fixed share of its smallest values is dropped (Nakatsukasa and Park, Randomized low-rank
approximation for symmetric indefinite matrices, SIAM J. Matrix Anal. Appl. 44, 2023).
Where the operator is known to be semidefinite, `nystrom_terms` in krylov/updates.py is enough.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from petsc_h2.backend.cpu.lapack import svd
from petsc_h2.backend.devices import backend_of
from petsc_h2.backend.tall import column_products, combined
from petsc_h2.compression.acceptance import Acceptance
from petsc_h2.compression.candidate import Baseline
from petsc_h2.compression.sampler import HELD_OUT, Sampler
from petsc_h2.matrix.bases import truncate
from petsc_h2.matrix.composite import Composite
from petsc_h2.matrix.format import Hierarchy
from petsc_h2.matrix.global_term import LEAST_RANK, GlobalTerm
from petsc_h2.matrix.outer import outer_product
from petsc_h2.parallel.communicator import Communicator
from petsc_h2.tree.partition import Partition
from petsc_h2.tree.random import gaussian_columns

# The core of an indefinite operator has small values by chance, so only this share of them is inverted.
_SAFE_SHARE = 0.7
_NEGLIGIBLE = 1e-14  # of the core's largest value; anything smaller is rounding error
_WIDE_GAP = 10  # the ratio of two successive squared sizes from which the terms above it are worth splitting off
# A preconditioned sketch grows by its width over this, which bounds the products that the last step wastes.
_GROWTH_DIVISOR = 5
# It ends at this many columns, times n and plus a constant: the safe share of them then covers the whole space.
_MOST_COLUMNS_OVER_N = 1.5
_MOST_EXTRA_COLUMNS = 16


@dataclass(frozen=True)
class LowRank:
    """The matrix ``(Y P) diag(signs) (Z Q)ᵀ``, with its largest terms first. All methods are collective.

    The tall factors ``Y P`` and ``Z Q`` are formed only when it is stored.

    Attributes:
        images: ``Y``, and ``Z`` if the operator is not symmetric, each ``(local rows, columns)``.
        mixers: ``P``, and ``Q`` if the operator is not symmetric, each ``(columns, rank)``.
        signs: ``(rank,)``.
    """

    communicator: Communicator
    images: list[np.ndarray]
    mixers: list[np.ndarray]
    signs: np.ndarray

    def __call__(self, x: np.ndarray, side: int = 0) -> np.ndarray:
        """The product with `x` of shape ``(local rows, k)``, or for side 1 that of the transpose."""
        out, into = (-1, 0) if side else (0, -1)
        weights = self.mixers[into].T @ self.communicator.sum(column_products(self.images[into], x))
        return combined(self.images[out], backend_of(x).asarray(self.mixers[out] @ (self.signs[:, None] * weights)))

    def terms_before_gap(self) -> int:
        """How many terms stand well above the rest; zero if their sizes fall without a gap."""
        gram = self.communicator.sum(column_products(self.images[0], self.images[0]))
        sizes = ((gram @ self.mixers[0]) * self.mixers[0]).sum(axis=0)
        half = len(sizes) // 2
        gaps = sizes[:half] / np.maximum(sizes[1 : half + 1], _NEGLIGIBLE * sizes.max(initial=0.0))
        return int(np.argmax(gaps)) + 1 if gaps.max(initial=0.0) > _WIDE_GAP else 0

    def leading(self, count: int) -> LowRank:
        """The matrix of the first `count` terms."""
        return LowRank(self.communicator, self.images, [mixer[:, :count] for mixer in self.mixers], self.signs[:count])

    def hierarchy(self, partition: Partition, threshold: float) -> Hierarchy:
        """The same matrix in H² form, with the singular values of its nodes truncated at `threshold`."""
        return truncate(outer_product(partition, *self._factors(), self.signs), threshold)

    def stays_apart(self, baseline: Baseline) -> bool:
        """Whether the matrix is to be stored as a `term`. Not collective."""
        return baseline.previous is None and len(self.signs) >= LEAST_RANK

    def term(self, partition: Partition, threshold: float = 0.0) -> GlobalTerm:
        """The same matrix as its factors. The `threshold` is that of any later H² form."""
        return GlobalTerm(partition, *self._factors(), self.signs, None, threshold)

    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        asarray = backend_of(self.images[0]).asarray
        factors = [combined(images, asarray(mixer)) for images, mixer in zip(self.images, self.mixers, strict=True)]
        return factors[0], factors[-1]


def nystrom(
    communicator: Communicator, omega: np.ndarray, images: list[np.ndarray], core: np.ndarray | None = None
) -> LowRank:
    """Nyström's approximation from a sketch. Collective.

    Args:
        communicator: the ranks that share the rows.
        omega: ``(local rows, columns)``, the test vectors.
        images: their images under the operator, and under its transpose unless it is symmetric.
        core: ``omegaᵀ images[0]``, if that is known already.
    """
    core = communicator.sum(column_products(omega, images[0])) if core is None else core
    if len(images) == 1:
        values, vectors = np.linalg.eigh((core + core.T) / 2)
        order = np.argsort(-np.abs(values))
        values = values[order]
        bases = [vectors[:, order]]
    else:
        left, values, right = (each[0] for each in svd(core[None]))
        bases = [right.T, left]
    kept = np.abs(values) > _NEGLIGIBLE * abs(values[0])
    opposite = np.abs(values[values * np.sign(values[0]) < 0]).max(initial=0.0)
    if len(images) == 2 or opposite > _NEGLIGIBLE * abs(values[0]):
        # A few small values of the wrong sign only mark the noise of a definite operator.
        doubtful = np.abs(values) <= 2 * opposite if len(images) == 1 else kept
        kept &= (np.arange(len(values)) < _SAFE_SHARE * len(values)) | ~doubtful
    return LowRank(
        communicator, images, [basis[:, kept] / np.sqrt(np.abs(values[kept])) for basis in bases], np.sign(values[kept])
    )


def build_preconditioned(sampler: Sampler, acceptance: Acceptance) -> None:
    """Propose low-rank approximations of ``W⁻¹ A W⁻ᵀ``, mapped back, until one passes. Collective.

    That is Nyström's formula with the test vectors ``W⁻ᵀ Ω``, where `Task.precondition` applies ``W⁻ᵀ``.
    """
    sketch = sampler.sketch
    task = sampler.task
    baseline = sampler.baseline
    assert task.precondition is not None
    most_columns = _MOST_COLUMNS_OVER_N * sampler.tree.n + _MOST_EXTRA_COLUMNS
    omega = sketch.omega[:, :0]
    images = [omega] * sketch.sides
    while (count := min(max(HELD_OUT, omega.shape[1] // _GROWTH_DIVISOR), sampler.spare_products // sketch.sides)) > 0:
        fresh = task.precondition(gaussian_columns(sampler.tree, count, sketch.seed, omega.shape[1], 1))
        omega = np.hstack([omega, fresh])
        images = [
            np.hstack([y, baseline.difference(fresh, sketch.apply(fresh, side), side)]) for side, y in enumerate(images)
        ]
        fit = nystrom(sampler.communicator, omega, images)
        assemble = partial(_untruncated, baseline, task.partition, fit)
        if acceptance.check(sampler.screen("lowrank", omega.shape[1], fit, assemble)) or omega.shape[1] > most_columns:
            return


def _untruncated(baseline: Baseline, partition: Partition, fit: LowRank, _: float) -> Composite:
    """The whole matrix with nothing dropped: what is small in the 2-norm may be large beside the preconditioner."""
    if fit.stays_apart(baseline):
        return fit.term(baseline.stored)
    return baseline.plus(fit.hierarchy(partition, 0.0), 0.0)
