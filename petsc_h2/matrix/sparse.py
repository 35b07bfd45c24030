"""A distributed sparse matrix in tree order: the term that is added exactly."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from petsc_h2.backend.base import Array, Backend, SparseOperator
from petsc_h2.backend.devices import backend_of, to_host
from petsc_h2.parallel.exchange import Exchange, owners_of
from petsc_h2.tree.cluster import ClusterTree
from petsc_h2.tree.graph import are_dense

_ASSEMBLY_ROUNDING = 1e-12  # summing element matrices in another order changes a row by less than this share


class _Blocks(NamedTuple):
    """A rank's rows in two parts, as in PETSc's MPIAIJ, so that a product copies only the ghosts."""

    own: sp.csr_array  # this rank's own columns
    outer: sp.csr_array  # the other columns that are not empty, in the rows of the border alone
    border: np.ndarray  # the rows that have such columns
    ghosts: Exchange  # fetches the matching rows of a vector


class SparseTerm:
    """A sparse matrix, of which this rank holds its rows in tree order, with global positions as columns.

    Methods are collective, except `entries` and those of the diagonal. The matrix is kept on the host, and a device
    gets a copy at the first product there.
    """

    _exactly_symmetric = False

    def __init__(self, tree: ClusterTree, rows: np.ndarray, cols: np.ndarray, values: np.ndarray) -> None:
        """Any rank may give any entry, by global position. Repeated entries add up."""
        rows, cols, values = tree.communicator.route(owners_of(tree.bounds, rows), rows, cols, values)
        local_rows = rows - tree.bounds[tree.communicator.rank]
        self._hold(tree, sp.csr_array((values, (local_rows, cols)), shape=(tree.local_size, tree.n)))

    def _hold(self, tree: ClusterTree, rows: sp.csr_array) -> None:
        self.tree = tree
        self._rows = rows
        self._rows.eliminate_zeros()
        self._placed: dict[Backend, tuple[SparseOperator, SparseOperator | None, Array]] = {}

    def _with_rows(self, rows: sp.csr_array, symmetric: bool) -> SparseTerm:
        """Another term, from this rank's rows. That it is `symmetric` to the last bit spares later checks."""
        term = SparseTerm.__new__(SparseTerm)
        term._hold(self.tree, rows)
        term._exactly_symmetric = symmetric
        return term

    @classmethod
    def from_user(cls, tree: ClusterTree, rows: sp.sparray) -> SparseTerm:
        """The term whose ``(user's local rows, n)`` share on this rank is `rows`, in the user's order."""
        entries = sp.coo_array(rows)
        positions = tree.to_user(tree.positions)
        columns, column_slots = np.unique(entries.col.astype(np.int64), return_inverse=True)
        column_positions = Exchange.request(tree.communicator, tree.user_bounds, columns).fetch(positions)
        return cls(tree, positions[entries.row], column_positions[column_slots], entries.data)

    @classmethod
    def identity(cls, tree: ClusterTree, scale: float) -> SparseTerm:
        """The identity times `scale`."""
        return cls.of_diagonal(tree, np.full(tree.local_size, scale))

    @classmethod
    def of_diagonal(cls, tree: ClusterTree, entries: Array) -> SparseTerm:
        """The diagonal matrix of the ``(local rows,)`` entries."""
        term = cls(tree, tree.positions, tree.positions, to_host(entries))
        term._exactly_symmetric = True
        return term

    @property
    def local_nbytes(self) -> int:
        return self._rows.data.nbytes + self._rows.indices.nbytes + self._rows.indptr.nbytes

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Row positions, column positions and values of the local entries."""
        rows = np.repeat(self.tree.positions, np.diff(self._rows.indptr))
        return rows, self._rows.indices.astype(np.int64), self._rows.data

    @cached_property
    def kept_entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The result of `entries`, as the same arrays each time, so that a factorization can recognize them."""
        return self.entries()

    @cached_property
    def hubs(self) -> np.ndarray:
        """The positions of all ranks whose row or column is dense, as a global offset's are, in ascending order.

        A *spoke* is an entry between a hub and an unknown that is none.
        """
        terms = (self,) if self.symmetric else (self, self.transposed())
        dense = np.any([are_dense(self.tree.communicator, np.diff(each._rows.indptr)) for each in terms], axis=0)
        return np.concatenate(self.tree.communicator.gather(self.tree.positions[dense]))

    def at_hubs(self, *positions: np.ndarray) -> list[np.ndarray]:
        """For each array of positions, the mask of those that are `hubs`."""
        return [np.isin(each, self.hubs) for each in positions]

    def without_spokes(self) -> SparseTerm:
        """The term less its entries between a hub and an unknown that is no hub."""
        return self._parted[0] if len(self.hubs) else self

    def spokes(self) -> SparseTerm | None:
        """The entries between a hub and an unknown that is no hub, or None if there are no hubs."""
        return self._parted[1] if len(self.hubs) else None

    @cached_property
    def _parted(self) -> list[SparseTerm]:
        is_spoke = np.not_equal(*self.at_hubs(*self.entries()[:2]))
        parts = []
        for kept, hubs in ((~is_spoke, self.hubs[:0]), (is_spoke, self.hubs)):
            rows = self._rows.copy()
            rows.data *= kept
            parts.append(self._with_rows(rows, self._exactly_symmetric))
            parts[-1].hubs = hubs
        return parts

    def one_of_each_pair(self) -> np.ndarray:
        """The mask of the local entries that suffice to describe a symmetric term.

        They are those of the upper triangle, except that a spoke is always taken from the row that is not its hub's.
        """
        rows, cols, _ = self.entries()
        from_hub, to_hub = self.at_hubs(rows, cols)
        return np.where(from_hub == to_hub, rows <= cols, to_hub)

    def equals(self, other: SparseTerm) -> bool:
        """Whether another term on the same tree has the same entries, to the last bit."""
        return self is other or not self.tree.communicator.any((self._rows != other._rows).nnz > 0)

    def shared_links(self, other: SparseTerm) -> float:
        """The share of the off-diagonal entries of the sparser term that the other has too, or 1 if it has none."""
        mine, theirs = (rows * self.tree.n + cols for rows, cols, _ in (self.entries(), other.entries()))
        mine, theirs = (keys[keys % (self.tree.n + 1) > 0] for keys in (mine, theirs))
        both, *each = self.tree.communicator.sum(np.array([np.isin(mine, theirs).sum(), len(mine), len(theirs)]))
        return both / min(each) if min(each) else 1.0

    def __add__(self, other: SparseTerm) -> SparseTerm:
        return self._with_rows(self._rows + other._rows, self._exactly_symmetric and other._exactly_symmetric)

    def __matmul__(self, x: Array) -> Array:
        y = self._on(backend_of(x))[0] @ x
        self._add_ghosts(x, y)
        return y

    def add_product(self, x: Array, y: Array) -> None:
        """``y += S x``, for a C-ordered ``y``."""
        self._on(backend_of(x))[0].add_product(x, y)
        self._add_ghosts(x, y)

    def _add_ghosts(self, x: Array, y: Array) -> None:
        """Add what the other ranks' rows of `x` give."""
        if self.tree.communicator.size > 1:
            ghosts, (_, outer, border) = self._blocks.ghosts.fetch(x), self._on(backend_of(x))
            if outer is not None:
                y[border] += outer @ ghosts

    def _on(self, backend: Backend) -> tuple[SparseOperator, SparseOperator | None, Array]:
        if backend not in self._placed:
            if self.tree.communicator.size == 1:
                self._placed[backend] = backend.sparse(self._rows), None, None
            else:
                own, outer, border, _ = self._blocks
                placed = backend.sparse(outer) if len(border) else None
                self._placed[backend] = backend.sparse(own), placed, backend.asarray(border)
        return self._placed[backend]

    @cached_property
    def _blocks(self) -> _Blocks:
        tree, rows = self.tree, self._rows
        first, stop = tree.bounds[tree.communicator.rank : tree.communicator.rank + 2]
        outside = np.flatnonzero((rows.indices < first) | (rows.indices >= stop))
        border, places = np.unique(np.searchsorted(rows.indptr, outside, side="right") - 1, return_inverse=True)
        columns, slots = np.unique(rows.indices[outside].astype(np.int64), return_inverse=True)
        outer = sp.csr_array((rows.data[outside], (places, slots)), shape=(len(border), len(columns)))
        return _Blocks(rows[:, first:stop], outer, border, Exchange.request(tree.communicator, tree.bounds, columns))

    def times_sparse(self, rows: sp.csr_array) -> sp.csr_array:
        """This rank's rows of the product with a matrix that has few entries in each of its local `rows`."""
        communicator = self.tree.communicator
        if communicator.size == 1:
            return self._rows @ rows
        (compact, exchange), counts = self._product_plan, np.diff(rows.indptr)
        is_entry = np.arange(communicator.max(int(counts.max(initial=0)))) < counts[:, None]
        values, columns = np.zeros(is_entry.shape), np.zeros(is_entry.shape, np.int32)
        values[is_entry], columns[is_entry] = rows.data, rows.indices
        values, columns = exchange.fetch(values), exchange.fetch(columns)
        starts = values.shape[1] * np.arange(len(values) + 1)
        return compact @ sp.csr_array((values.ravel(), columns.ravel(), starts), shape=(len(values), rows.shape[1]))

    def rows_scaled(self, scales: np.ndarray, diagonal: np.ndarray) -> SparseTerm:
        """``diag(scales) S + diag(diagonal)``."""
        first = int(self.tree.bounds[self.tree.communicator.rank])
        added = sp.eye_array(*self._rows.shape, k=first, format="csr")
        scaled = self._rows.copy()
        added.data, scaled.data = diagonal, scaled.data * np.repeat(scales, np.diff(scaled.indptr))
        return self._with_rows(scaled + added, False)

    def row_sizes(self, weights: np.ndarray) -> np.ndarray:
        """``Σⱼ |Sᵢⱼ| wⱼ / wᵢ``. For positive weights, that diagonal lies above a symmetric term."""
        return self._with_rows(abs(self._rows), False) @ weights / weights

    @cached_property
    def separator(self) -> int:
        """How many rows it takes to part the two halves of the tree. They are the top front of a factor."""
        tree = self.tree
        halves = tree.nodes_of(1, tree.positions)
        plain = self.row_sizes(np.ones(len(halves)))
        crosses = [self.row_sizes(1.0 + (halves != side)) > plain for side in (0, 1)]
        return int(tree.communicator.sum(np.sum(crosses, axis=1)).min())

    def transposed(self) -> SparseTerm:
        rows, cols, values = self.entries()
        return SparseTerm(self.tree, cols, rows, values)

    def scaled(self, factor: float) -> SparseTerm:
        return self._with_rows(factor * self._rows, self._exactly_symmetric)

    def diagonally_scaled(self, left: Array, right: Array) -> SparseTerm:
        rows, cols, values = self.entries()
        return SparseTerm(self.tree, rows, cols, self.outer_on_pattern(left, right) * values)

    def outer_on_pattern(self, left: Array, right: Array) -> np.ndarray:
        """``left[i] right[j]`` for each local entry ``(i, j)``."""
        compact, columns = self._product_plan
        return np.repeat(to_host(left), np.diff(compact.indptr)) * columns.fetch(to_host(right))[compact.indices]

    def user_rows(self) -> sp.csr_array:
        """This rank's rows in the user's order, ``(user's local rows, n)``: the inverse of `from_user`."""
        tree, (compact, columns) = self.tree, self._product_plan
        rows = np.repeat(tree.user_rows, np.diff(compact.indptr))
        cols = columns.fetch(tree.user_rows)[compact.indices]
        rows, cols, values = tree.communicator.route(owners_of(tree.user_bounds, rows), rows, cols, self._rows.data)
        return sp.csr_array(
            (values, (rows - tree.user_bounds[tree.communicator.rank], cols)), shape=(tree.user_size, tree.n)
        )

    def transposed_times(self, other: SparseTerm) -> SparseTerm:
        """``Sᵀ other``, to which each rank adds the outer products of its own rows."""
        (left, rows), (right, cols), positions = self._product_plan, other._product_plan, self.tree.positions
        share = sp.coo_array(left.T @ right)
        return SparseTerm(self.tree, rows.fetch(positions)[share.row], cols.fetch(positions)[share.col], share.data)

    def diagonal(self) -> np.ndarray:
        return self._rows.diagonal(int(self.tree.bounds[self.tree.communicator.rank]))

    def diagonal_excess(self) -> np.ndarray:
        """For each local row, the magnitude of its diagonal entry less those of its other entries.

        A penalty makes it large, and the large diagonal of a stiff operator does not.
        """
        return 2 * np.abs(self.diagonal()) - abs(self._rows).sum(axis=1)

    def one_sided_constraints(self) -> np.ndarray | None:
        """The mask of the local rows that hold only their diagonal entry, as a Dirichlet condition leaves them.

        It is None unless the column of some such row holds more, so that the condition was imposed on the rows alone.
        """
        communicator = self.tree.communicator
        alone = (np.diff(self._rows.indptr) == 1) & (self.diagonal() != 0)
        one_sided = communicator.any(alone.any()) and communicator.any(
            (np.diff(self.transposed()._rows.indptr)[alone] > 1).any()
        )
        return alone if one_sided else None

    def symmetric_part(self) -> SparseTerm:
        return self if self._exactly_symmetric else self._with_rows((self._rows + self.transposed()._rows) / 2, True)

    @cached_property
    def symmetric(self) -> bool:
        """Whether the term is symmetric, to the rounding of an assembly.

        Each row is judged by its own size, so that a penalty in some rows hides nothing in the others.
        """
        if self._exactly_symmetric:
            return True
        skew = (self + self.transposed().scaled(-1))._rows
        return not self.tree.communicator.any(
            (abs(skew).sum(axis=1) > _ASSEMBLY_ROUNDING * abs(self._rows).sum(axis=1)).any()
        )

    def on_tree(self, tree: ClusterTree) -> SparseTerm:
        """The same matrix, in the order of another tree on the same user's rows."""
        positions = self.tree.from_user(tree.to_user(tree.positions))
        compact, columns = self._product_plan
        rows = np.repeat(positions, np.diff(compact.indptr))
        return SparseTerm(tree, rows, columns.fetch(positions)[compact.indices], self._rows.data)

    def largest_row_sum(self) -> float:
        """The infinity norm."""
        return self.tree.communicator.max(abs(self._rows).sum(axis=1).max(initial=0.0))

    @cached_property
    def _product_plan(self) -> tuple[sp.csr_array, Exchange]:
        """The local rows without their empty columns, and the exchange that fetches the matching rows of a vector."""
        columns, slots = np.unique(self._rows.indices.astype(np.int64), return_inverse=True)
        compact = sp.csr_array((self._rows.data, slots, self._rows.indptr), shape=(self.tree.local_size, len(columns)))
        return compact, Exchange.request(self.tree.communicator, self.tree.bounds, columns)
