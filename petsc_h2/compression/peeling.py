"""Construction by peeling: level by level from the top, each level sampled less the levels above it.

The method is that of Lin, Lu and Ying (Fast construction of hierarchical matrix representation from matrix-vector
multiplication, J. Comput. Phys. 230, 2011), in the form of section 3.3 of Ambartsumyan et al. (Hierarchical matrix
approximations of Hessians arising in inverse problems governed by PDEs, 2020). Let ``R`` be the operator less all that
has been peeled. On each level, for all pairs of siblings ``t`` and ``s`` at once:

    Q_t = orth((R Ω)_t)     for Gaussian Ω that is zero outside the nodes s,
    B_s = (Rᵀ Q)_s,
    H  ← H + Q_t B_sᵀ       as a low-rank update of that block, and likewise for the block across the diagonal.

Then only the diagonal blocks of the leaves remain, and one product gives a column of each. With blocks of rank ``k`` it
costs ``O(k log n)`` products, against ``O(k)`` for the single sketch of fit.py.
"""

from __future__ import annotations

from copy import copy

import numpy as np

from petsc_h2.backend.blocks import Blocks, batches, stacked
from petsc_h2.backend.blockwise import blockwise, products, triangular_factors
from petsc_h2.backend.cpu.lapack import svd
from petsc_h2.backend.dense import symmetrized, transposed, with_fixed_signs
from petsc_h2.backend.devices import to_host
from petsc_h2.compression.acceptance import Acceptance
from petsc_h2.compression.candidate import Candidate
from petsc_h2.compression.sampler import HELD_OUT, Sampler
from petsc_h2.matrix.arithmetic import add
from petsc_h2.matrix.composite import Composite
from petsc_h2.matrix.format import Hierarchy, both
from petsc_h2.matrix.outer import outer_product
from petsc_h2.tree.cluster import ClusterTree
from petsc_h2.tree.random import gaussian_columns

_BLOCK = 8  # the columns that are sampled at a time; a basis is complete once it leaves that many over
_STALLED = 0.7  # a pass costs as much as the first, so none follows one that keeps more than this share of the error
_TIGHTENING = 3  # the threshold of each further pass is divided by this, or it would find nothing new
_SUM_MARGIN = 3  # every level truncates the whole sum again, so it does that at the threshold divided by this


class _OutOfBudget(Exception):
    """The next block of products would leave too few to measure the error."""


class Peeling:
    """The method "peeling". If one pass misses the tolerance, another peels what is left. All is collective."""

    def __init__(self, sampler: Sampler, acceptance: Acceptance) -> None:
        self.sampler = sampler
        self.acceptance = acceptance
        self.sketch = sampler.sketch
        self.tree = sampler.tree
        self.partition = sampler.task.partition
        self.backend = sampler.tree.backend
        self.matrix = Composite(Hierarchy.zeros(self.partition))  # all that has been peeled off so far
        self.threshold = sampler.threshold_for(acceptance.tolerance)

    def run(self) -> None:
        """Make passes down the tree until one is accepted, the error stalls, or the budget runs out."""
        while True:
            before = self.acceptance.best.frobenius_error
            exhausted = False
            try:
                for depth in range(1, self.tree.depth + 1):
                    self._peel_level(depth)
                self._peel_diagonal()
            except _OutOfBudget:
                exhausted = True
            candidate = self._candidate()
            if self.acceptance.check(candidate) or exhausted or candidate.frobenius_error > _STALLED * before:
                return
            self.threshold = max(self.threshold / _TIGHTENING, self.sampler.noise_threshold)

    def _candidate(self) -> Candidate:
        """The candidate for all that has been peeled off so far."""
        baseline = self.sampler.baseline
        peeled = self.matrix.hierarchy
        threshold = self.threshold
        columns = self.sketch.products - HELD_OUT
        return self.sampler.screen("peeling", columns, self.matrix, lambda _: baseline.plus(peeled, threshold))

    def _remainder(self, x: np.ndarray, side: int = 0) -> np.ndarray:
        """Spend products on `x`, ``(local rows, k)``, and take off the previous matrix and what has been peeled."""
        if x.shape[1] > self.sampler.spare_products:
            raise _OutOfBudget
        peeled = self.matrix.transposed if side else self.matrix
        return self.sampler.baseline.difference(x, self.sketch.apply(x, side), side) - peeled(x)

    def _peel_level(self, depth: int) -> None:
        """Peel the blocks between all pairs of siblings on that level. Each becomes ``Q (Rᵀ Q)ᵀ``."""
        is_first = self.backend.asarray(self.tree.nodes_of(depth, self.tree.positions)[:, None] % 2 == 0)
        halves = []
        for rows in (is_first, ~is_first)[: self.sketch.sides]:
            basis = self._range(depth, rows)
            halves.append((basis, self._remainder(basis, side=1) * ~rows))
        width = max(basis.shape[1] for basis, _ in halves)
        left, right = self.backend.xp.zeros((2, self.tree.local_size, width))
        for basis, image in halves:
            left[:, : basis.shape[1]] += basis
            right[:, : image.shape[1]] += image
        if self.sketch.sides == 1:
            left = right = left + right
        self.matrix = self.matrix.plus(
            outer_product(self.partition, left, right, only=depth), self.threshold / _SUM_MARGIN
        )

    def _range(self, depth: int, rows: np.ndarray) -> np.ndarray:
        """Sample, for each node in the mask `rows`, an orthonormal basis of its block with its sibling.

        `rows` is ``(local rows, 1)``. The result is ``(local rows, largest rank)``, and pads smaller bases with zeros.
        """
        samples = self.backend.xp.empty((self.tree.local_size, 0))
        while True:
            omega = gaussian_columns(
                self.tree, _BLOCK, self.sketch.seed, self.sketch.products + samples.shape[1], depth
            )
            samples = np.hstack([samples, self._remainder(omega * ~rows) * rows])
            basis = _node_bases(self.tree, depth, to_host(samples), self.threshold * np.sqrt(samples.shape[1]))
            if basis.shape[1] + _BLOCK <= samples.shape[1]:
                # A second pass restores orthogonality. All singular values are now 0 or 1, so 0.5 parts them, and
                # rounding error would choose the vectors unless the nearest ones were asked for.
                return self.backend.asarray(_node_bases(self.tree, depth, basis, 0.5, nearest=True))

    def _peel_diagonal(self) -> None:
        """Peel the diagonal blocks of the leaves. With all else taken off, one product gives a column of every one."""
        tree = self.tree
        symmetric = self.sketch.sides == 1
        starts = tree.node_starts(tree.depth)
        within = tree.positions - starts[tree.nodes_of(tree.depth, tree.positions)]
        columns = self.partition.leaf_blocks(
            self._remainder(self.backend.asarray(1.0 * (within[:, None] == np.arange(np.diff(starts).max()))))
        )
        blocks = columns.window(0, 0, columns.rows, columns.rows)
        empty = Hierarchy.zeros(self.partition).bases[0]
        diagonal = Hierarchy.zeros(self.partition, both(symmetric, lambda _: copy(empty)))
        diagonal.diagonal.add_at(0, 0, blockwise(symmetrized, blocks.shapes, blocks) if symmetric else blocks)
        self.matrix = Composite(add(self.matrix.hierarchy, diagonal))


def _node_bases(
    tree: ClusterTree, depth: int, samples: np.ndarray, threshold: float, nearest: bool = False
) -> np.ndarray:
    """In the rows of each node, its left singular vectors with values above `threshold`, and then zeros.

    With `nearest`, they are turned into the orthonormal columns that are nearest to the samples.
    """
    nodes, counts = np.unique(tree.nodes_of(depth, tree.positions), return_counts=True)
    width = samples.shape[1]
    if width == 0:
        return samples
    pieces = Blocks.from_flat(counts, np.full_like(counts, width), samples)
    factors = triangular_factors(pieces)
    if depth < tree.cut:  # a node spans ranks, so its pieces' small factors are joined
        keys, rows, flat = map(
            np.concatenate, zip(*tree.communicator.gather((nodes, factors.rows, factors.flat())), strict=True)
        )
        factors = stacked(Blocks.from_flat(rows, np.full_like(rows, width), flat), keys, np.full(1 << depth, width))[
            nodes
        ]
    mixers = Blocks(pieces.cols, np.minimum(factors.rows, width))
    rank = 0
    for members, _ in batches(factors.entries, factors.rows):
        _, values, right = svd(factors.take(members))
        kept = values > threshold
        right = with_fixed_signs(right)
        mixer = transposed(right) * (kept / np.where(kept, values, 1))[:, None]
        mixers.put(members, (mixer @ right)[:, :, : mixer.shape[2]] if nearest else mixer)
        rank = max(rank, int(kept.sum(axis=1).max()))
    rank = tree.communicator.max(rank)
    basis = Blocks(counts, np.full_like(counts, rank))
    basis.add_at(0, 0, products(pieces, mixers.window(0, 0, mixers.rows, np.minimum(mixers.cols, rank))))
    return basis.flat().reshape(tree.local_size, rank)
