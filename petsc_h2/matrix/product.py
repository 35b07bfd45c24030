"""The product of an H² matrix with a block of vectors."""

from __future__ import annotations

from itertools import accumulate, pairwise

from petsc_h2.backend.base import Array, Backend
from petsc_h2.backend.blocks import starts_of
from petsc_h2.backend.compiled import CPU
from petsc_h2.matrix.format import Hierarchy


class Product:
    """``x -> H x`` on a backend, for ``(local rows, k)`` arrays in tree order. Calls are collective."""

    def __init__(self, matrix: Hierarchy, backend: Backend = CPU) -> None:
        levels, sizes = matrix.partition.levels, matrix.sizes
        starts = [starts_of(size) for size in sizes]
        self._backend = backend
        ends = accumulate((int(size.sum()) for size in sizes), initial=0)
        self._segments = [slice(*pair) for pair in pairwise(ends)]
        self._halos = [level.row_halo(size) for level, size in zip(levels, sizes, strict=True)]
        self._restrictions = [
            backend.place(transfer, starts[i][: levels[i].owned], levels[i].spans(sizes[i + 1])[0])
            for i, transfer in enumerate(matrix.transfers)
        ]
        self._couplings = [
            backend.place(coupling, *start[level.pairs.T])
            for coupling, start, level in zip(matrix.couplings, starts, levels, strict=True)
        ]
        leaf_starts = starts[-1][: levels[-1].owned]
        self._diagonal = backend.place(matrix.diagonal, leaf_starts, leaf_starts)

    def __call__(self, vectors: Array) -> Array:
        backend, (rows, k) = self._backend, vectors.shape
        work = backend.xp.zeros((2, self._segments[-1].stop, k))
        x, y = ([side[segment] for segment in self._segments] for side in (work[0], work[1]))
        x[-1][:rows] = vectors
        below_root = range(1, len(x))

        # Up: x_t = E_tᵀ x_children.
        for level in reversed(below_root):
            self._halos[level].fill_ghosts(x[level], backend)
            self._restrictions[level - 1].add_product(x[level], x[level - 1])

        # Across: y_t = Σ S_ts x_s, where S_st = S_tsᵀ is not stored.
        for level in below_root:
            self._couplings[level].add_mirrored_product(x[level], y[level])
        self._diagonal.add_symmetric_product(x[-1], y[-1])

        # Down: y_children += E_t y_t.
        for level in below_root:
            self._restrictions[level - 1].add_transpose_product(y[level - 1], y[level])
            self._halos[level].add_ghosts(y[level], backend)
        return y[-1][:rows]
