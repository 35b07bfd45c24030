"""The product of an H² matrix with a block of vectors."""

from __future__ import annotations

from collections.abc import Callable
from itertools import accumulate, pairwise

import numpy as np

from petsc_h2.backend.base import Array, Backend
from petsc_h2.backend.blocks import starts_of
from petsc_h2.backend.compiled import CPU
from petsc_h2.matrix.format import Basis, Hierarchy, both
from petsc_h2.tree.partition import Level

Operator = Callable[[np.ndarray], np.ndarray]  # collective, on (local rows, k) in tree order


class _PlacedBasis:
    """A basis as maps between the coefficient vectors of the levels."""

    def __init__(self, basis: Basis, levels: list[Level], backend: Backend) -> None:
        sizes, self._xp = basis.sizes, backend.xp
        self.starts = [starts_of(size) for size in sizes]
        self.halos = [level.row_halo(size) for level, size in zip(levels, sizes, strict=True)]
        self.restrictions = [
            backend.place(transfer, self.starts[i][: levels[i].owned], levels[i].spans(sizes[i + 1])[0])
            for i, transfer in enumerate(basis.transfers)
        ]
        self._segments = [slice(*ends) for ends in pairwise(accumulate((int(size.sum()) for size in sizes), initial=0))]

    def zeros(self, columns: int) -> list[Array]:
        work = self._xp.zeros((self._segments[-1].stop, columns))
        return [work[segment] for segment in self._segments]


class Product:
    """``x -> H x`` on a backend, for ``(local rows, k)`` arrays in tree order. Calls are collective."""

    def __init__(self, matrix: Hierarchy, backend: Backend = CPU) -> None:
        levels, self._backend = matrix.partition.levels, backend
        placed = both(matrix.symmetric, lambda side: _PlacedBasis(matrix.bases[side], levels, backend))
        self._rows, self._cols = placed
        leaves = self._rows.starts[-1][: levels[-1].owned]
        diagonal = backend.place(matrix.diagonal, leaves, leaves)

        self._across = [(-1, diagonal.add_symmetric_product if matrix.symmetric else diagonal.add_product)]
        for side in matrix.sides:
            for depth, (level, couplings) in enumerate(zip(levels, matrix.couplings[side], strict=True)):
                if couplings.data.size:
                    t, s = level.pairs.T
                    blocks = backend.place(couplings, placed[side].starts[depth][t], placed[1 - side].starts[depth][s])
                    one_sided = blocks.add_transpose_product if side else blocks.add_product
                    self._across.append((depth, blocks.add_mirrored_product if matrix.symmetric else one_sided))

    def __call__(self, vectors: Array) -> Array:
        backend, rows, cols, (count, k) = self._backend, self._rows, self._cols, vectors.shape
        x, y = cols.zeros(k), rows.zeros(k)
        x[-1][:count] = vectors
        below_root = range(1, len(x))

        # Up: x_t = E_tᵀ x_children.
        for level in reversed(below_root):
            cols.halos[level].fill_ghosts(x[level], backend)
            cols.restrictions[level - 1].add_product(x[level], x[level - 1])

        # Across: y_t = Σ S_ts x_s.
        for level, add_product in self._across:
            add_product(x[level], y[level])

        # Down: y_children += E_t y_t.
        for level in below_root:
            rows.restrictions[level - 1].add_transpose_product(y[level - 1], y[level])
            rows.halos[level].add_ghosts(y[level], backend)
        return y[-1][:count]
