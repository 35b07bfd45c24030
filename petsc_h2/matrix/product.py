"""The product of an H² matrix with a block of vectors, by three sweeps over the tree.

It is the algorithm of Börm, *Efficient Numerical Methods for Non-local Operators* (EMS, 2010), with one batched
operation for each level. In the notation of `format`, let ``F_t`` be the transfers of the column basis ``V``. For a
node ``t`` with the children ``a`` and ``b``:

    up, from the leaves:    x̂_t = F_tᵀ [x̂_a; x̂_b]
    across each level:      ŷ_t = Σ_s S_ts x̂_s
    down, from the root:    [ŷ_a; ŷ_b] += E_t ŷ_t

The points count as the level below the leaves, on which ``x̂`` and ``ŷ`` are the vectors themselves and the couplings
are the dense blocks. The product is exact to rounding, and its work is proportional to the storage of the matrix.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from itertools import accumulate, pairwise

from petsc_h2.backend.base import Array, Backend
from petsc_h2.backend.blocks import starts_of
from petsc_h2.backend.packed import Packed
from petsc_h2.matrix.format import Basis, Hierarchy, both
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.parallel.exchange import Finish, nothing
from petsc_h2.tree.cluster import ClusterTree
from petsc_h2.tree.partition import Level

_KEPT_BYTES = 1 << 22  # the most work space for several columns that outlives a product


class _PlacedBasis:
    """A basis as maps between the coefficient vectors of the levels."""

    def __init__(self, basis: Basis, levels: list[Level], backend: Backend) -> None:
        sizes = basis.sizes
        self.starts = [starts_of(size) for size in sizes]
        self.halos = [level.row_halo(size) for level, size in zip(levels, sizes, strict=True)]
        self.restrictions = [
            backend.place(transfer, self.starts[i][: levels[i].owned], levels[i].spans(sizes[i + 1])[0])
            for i, transfer in enumerate(basis.transfers)
        ]
        self.segments = [slice(*ends) for ends in pairwise(accumulate((int(size.sum()) for size in sizes), initial=0))]
        self.length = self.segments[-1].stop


class _Work:
    """The coefficients of ``x`` and of ``y`` on each level. The last level is the vectors, with their ghosts."""

    def __init__(
        self, rows: _PlacedBasis, cols: _PlacedBasis, tree: ClusterTree, columns: int, backend: Backend
    ) -> None:
        count = tree.local_size
        self.run = backend.replayer() if columns == 1 and tree.communicator.size == 1 else operator.call
        x, y = backend.empty(cols.length, columns), backend.empty(rows.length, columns)
        self.columns = columns
        self.nbytes = x.nbytes + y.nbytes
        self.x, self.y = [x[segment] for segment in cols.segments], [y[segment] for segment in rows.segments]
        self.input, self.output = self.x[-1][:count], self.y[-1][:count]
        self.sums = [each for each in (y[: rows.segments[-1].start], self.y[-1][count:]) if each.size]


class Product:
    """The operator ``x -> H x`` on the matrix's backend, for ``(local rows, k)`` arrays. Calls are collective."""

    def __init__(self, matrix: Hierarchy) -> None:
        levels, backend = matrix.partition.levels, matrix.backend
        self._tree = matrix.partition.tree
        self._backend = backend
        placed = both(matrix.symmetric, lambda side: _PlacedBasis(matrix.bases[side], levels, backend))
        self._rows, self._cols = placed
        leaves = self._rows.starts[-1][: levels[-1].owned]
        diagonal = matrix.stored_diagonal
        self._diagonal = (
            backend.place_symmetric(diagonal, leaves)
            if isinstance(diagonal, Packed)
            else backend.place(diagonal, leaves, leaves)
        )
        self._across: list[list[Callable[[Array, Array], None]]] = [[] for _ in levels]
        for side in matrix.sides:
            for depth, (level, couplings) in enumerate(zip(levels, matrix.couplings[side], strict=True)):
                if couplings.entries.any():
                    t, s = level.pairs.T
                    blocks = backend.place(couplings, placed[side].starts[depth][t], placed[1 - side].starts[depth][s])
                    one_sided = blocks.add_transpose_product if side else blocks.add_product
                    self._across[depth].append(blocks.add_mirrored_product if matrix.symmetric else one_sided)
        self._spare: dict[tuple[int, bool], _Work] = {}  # in each queue, for one column and for several

    def __call__(self, vectors: Array, sparse: SparseTerm | None = None, user_order: bool = False) -> Array:
        """Return ``(H + sparse) vectors``, where `vectors` is ``(local rows, k)``.

        With `user_order`, both are in the user's order. That costs no extra pass, since they are copied into and out of
        the work space anyway.
        """
        result = self._backend.empty(*vectors.shape)
        panel = self._backend.panel
        work = None
        for first in range(0, vectors.shape[1], panel):
            source, target = vectors[:, first : first + panel], result[:, first : first + panel]
            work = self._borrow(source.shape[1], work)
            if user_order:
                self._tree.from_user(source, work.input)
            else:
                work.input[:] = source
            work.run(partial(self._sweep, work))
            if sparse:
                sparse.add_product(work.input, work.output)
            if user_order:
                self._tree.to_user(work.output, target)
            else:
                target[:] = work.output
        if work and (work.columns == 1 or work.nbytes <= _KEPT_BYTES):
            self._spare[self._backend.queue, work.columns == 1] = work
        return result

    def _borrow(self, columns: int, last: _Work | None) -> _Work:
        """Work space for that many columns: the `last` one or a spare one if it fits, and else a new one."""
        # It is taken out, so that no other thread gets it.
        work = last or self._spare.pop((self._backend.queue, columns == 1), None)
        if work and work.columns == columns:
            return work
        return _Work(self._rows, self._cols, self._tree, columns, self._backend)

    def _sweep(self, work: _Work) -> None:
        """Compute ``work.output = H work.input``, overlapping the exchanges of ghosts with local work."""
        rows, cols, x, y = self._rows, self._cols, work.x, work.y
        points = len(x) - 1
        cut = self._tree.cut
        filling: list[Finish] = [nothing] * len(x)

        # Up: x_t = E_tᵀ x_children. Only at the cut and above is a child ever on another rank.
        for level in range(points, 0, -1):
            finish = cols.halos[level].begin_fill(x[level])
            # The diagonal hides the wait at the cut. With no cut it goes first, and leaves the bases in cache.
            if level == (cut or points):
                self._diagonal.set_product(x[points], y[points])
            if level <= cut:
                finish()
            else:
                filling[level] = finish
            cols.restrictions[level - 1].set_product(x[level], x[level - 1])

        for sums in work.sums:
            self._backend.clear(sums)
        adding: Finish = nothing
        for level in range(1, points + 1):
            # Across: y_t = Σ S_ts x_s, while the level above is on its way.
            filling[level]()
            for add_product in self._across[level]:
                add_product(x[level], y[level])
            # Down: y_children += E_t y_t.
            adding()
            rows.restrictions[level - 1].add_transpose_product(y[level - 1], y[level])
            adding = rows.halos[level].begin_add(y[level])
        adding()
