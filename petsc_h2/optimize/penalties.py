"""Terms of an objective that cost no PDE solve, so that the optimizer treats them exactly.

They work on the host, in the user's order. ``m`` is this rank's rows, and a value is that of all ranks.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from petsc_h2.api.checks import is_petsc, real_array, require_finite, require_same, resolve_communicator
from petsc_h2.api.operators import local_rows, sparse_rows
from petsc_h2.backend.devices import to_host
from petsc_h2.parallel.communicator import Communicator
from petsc_h2.parallel.exchange import Exchange, owners_of

_SKEW = 1e-6  # of u·A v, beyond which a matrix is not symmetric even in single precision


def is_penalty(thing: Any) -> bool:
    return all(callable(getattr(thing, name, None)) for name in ("value_and_gradient", "hessian"))


def check_penalty(thing: Any) -> None:
    if not is_penalty(thing):
        raise TypeError(
            f"the penalty is a {type(thing).__name__}, but needs the methods value_and_gradient and hessian; "
            "for a matrix, use petsc_h2.Quadratic"
        )


class Penalty(ABC):
    """Penalties add, also to one of the user's own, and scale by a number."""

    __array_ufunc__ = None  # so that a NumPy number on the left leaves the product to this class

    @abstractmethod
    def value_and_gradient(self, m: ArrayLike) -> tuple[float, np.ndarray]:
        """The value over all ranks, and this rank's rows of the gradient, for its rows `m`. Collective."""

    @abstractmethod
    def hessian(self, m: ArrayLike) -> sp.csr_array:
        """This rank's rows of the matrix for a Newton step at `m`, with global columns. Collective."""

    def __add__(self, other: Any) -> Penalty:
        if isinstance(other, int) and other == 0:  # with which `sum` starts
            return self
        return _Sum([(1.0, self), (1.0, other)]) if is_penalty(other) else NotImplemented

    def __mul__(self, factor: Any) -> Penalty:
        if not isinstance(factor, Real):
            return NotImplemented
        if not 0 <= float(factor) < math.inf:
            raise ValueError(f"a penalty is scaled by {factor!r}; use a finite number that is not negative")
        return _Sum([(float(factor), self)])

    def __truediv__(self, divisor: Any) -> Penalty:
        return self * (1 / divisor)

    __radd__, __rmul__ = __add__, __mul__


class _Sum(Penalty):
    def __init__(self, terms: list[tuple[float, Any]]) -> None:
        self._terms = terms

    def value_and_gradient(self, m: ArrayLike) -> tuple[float, np.ndarray]:
        value: Any = 0.0
        gradient: Any = 0.0
        for factor, term in self._terms:
            cost, pull = term.value_and_gradient(m)
            value, gradient = value + factor * cost, gradient + factor * pull
        return value, gradient

    def hessian(self, m: ArrayLike) -> sp.csr_array:
        return sp.csr_array(sum(factor * _scipy_rows(term.hessian(m)) for factor, term in self._terms))


class Quadratic(Penalty):
    """The penalty ``(m − mean) · matrix (m − mean) / 2``. Making one is collective.

    Args:
        matrix: It is symmetric and positive semidefinite: a sparse PETSc Mat, or this rank's rows of a SciPy matrix.
        mean: ``(n,)`` for this rank's rows, or one number.
        comm: The ranks that share the rows. None means those of a Mat, or else a program of one process.

    Example:
        >>> import numpy as np, scipy.sparse as sp, petsc_h2
        >>> penalty = 3 * petsc_h2.Quadratic(sp.eye_array(2), mean=1.0)
        >>> penalty.value_and_gradient(np.array([1.0, 3.0]))
        (6.0, array([0., 6.]))
    """

    def __init__(self, matrix: Any, mean: ArrayLike = 0.0, comm: Any = None) -> None:
        self._communicator = communicator = resolve_communicator(comm, matrix)
        self._rows = rows = _row_count(matrix)
        self._matrix = sp.csr_array(sparse_rows(communicator, matrix, (rows, communicator.sum(rows)), "matrix"))
        self._product = _SharedRows(communicator, self._matrix, rows)
        self._mean = _vector(communicator, mean, rows, "mean", takes_number=True)
        left, right = np.random.default_rng(communicator.rank).standard_normal((2, rows))
        forth, back = left * self._product.times(right), right * self._product.times(left)
        if abs(communicator.sum((forth - back).sum())) > _SKEW * math.sqrt(communicator.sum(forth @ forth)):
            raise ValueError("matrix is not symmetric; pass (R + R.T) / 2, or D.T @ D for differences D")

    def value_and_gradient(self, m: ArrayLike) -> tuple[float, np.ndarray]:
        offset = _vector(self._communicator, m, self._rows, "m") - self._mean
        gradient = self._product.times(offset)
        return float(self._communicator.sum(offset @ gradient)) / 2, gradient

    def hessian(self, m: ArrayLike) -> sp.csr_array:
        return self._matrix


class TotalVariation(Penalty):
    """The penalty ``Σᵢ wᵢ sqrt(Σₐ (Dₐ m)ᵢ² + smoothing)``, which keeps edges sharp. Making one is collective.

    Its `hessian` is the primal-dual matrix of Chan, Golub and Mulet (SIAM J. Sci. Comput. 20, 1999), with which
    Newton's steps stay long near a jump. The first call gives the true Hessian. Each later one takes a Newton step on
    the unit normals from the point of the last, so the matrix tends to the true Hessian as the steps shrink.

    Args:
        differences: A sparse ``Dₐ`` for each axis, with a row for each of this rank's cells, and global columns.
        weights: ``w``, as ``(cells,)`` or as one number. It is the cells' volumes, times the strength of the penalty.
        smoothing: The square of the slope below which the penalty is quadratic.
        comm: The ranks that share the cells. None means those of a Mat, or else a program of one process.

    Example:
        >>> import numpy as np, scipy.sparse as sp, petsc_h2
        >>> differences = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(3, 4))
        >>> penalty = petsc_h2.TotalVariation([differences], 1.0, 1e-12)
        >>> round(penalty.value_and_gradient(np.array([0.0, 0.0, 5.0, 5.0]))[0], 3)
        5.0
    """

    def __init__(self, differences: Sequence[Any], weights: ArrayLike, smoothing: float, comm: Any = None) -> None:
        axes: list[Any] = list(differences) if isinstance(differences, list | tuple) else [differences]
        self._communicator = communicator = resolve_communicator(comm, axes[0] if axes else None)
        require_same(communicator, (len(axes), smoothing), "the count of differences, with smoothing,")
        if not axes:
            raise ValueError("differences is empty; pass a sparse matrix for each axis")
        if not _is_positive(smoothing):
            raise ValueError(f"smoothing is {smoothing!r}, but must be positive, or the penalty would have no gradient")
        shape = _row_count(axes[0]), axes[0].getSize()[1] if is_petsc(axes[0], "Mat") else np.shape(axes[0])[-1]
        parts = [sparse_rows(communicator, each, shape, f"differences[{axis}]") for axis, each in enumerate(axes)]
        self._weights = _vector(communicator, weights, shape[0], "weights", takes_number=True)
        if communicator.any((self._weights < 0).any()):
            raise ValueError("weights has negative entries; pass the volumes of the cells, times a positive strength")
        self._stacked, self._axes, self._smoothing = sp.csr_array(sp.vstack(parts)), len(axes), float(smoothing)
        self._differences: _SharedRows | None = None  # once the first `m` has shown which rows each rank has
        self._last: tuple[np.ndarray, np.ndarray] | None = None  # the slopes and the normals of the last `hessian`

    def value_and_gradient(self, m: ArrayLike) -> tuple[float, np.ndarray]:
        differences, slopes = self._slopes(m)
        lengths = self._lengths(slopes)
        gradient = differences.transposed_times((self._weights * slopes / lengths).ravel())
        return float(self._communicator.sum(self._weights @ lengths)), gradient

    def hessian(self, m: ArrayLike) -> sp.csr_array:
        differences, slopes = self._slopes(m)
        lengths = self._lengths(slopes)
        normals = slopes / lengths
        if self._last is not None:  # Newton's step on length · normal = slope, kept in the unit ball
            old, old_normals = self._last
            old_lengths = self._lengths(old)
            normals = (slopes - (old * (slopes - old)).sum(axis=0) / old_lengths * old_normals) / old_lengths
            normals /= np.maximum(1, np.linalg.norm(normals, axis=0))
        self._last = slopes, normals
        outer = normals[:, None] * (slopes / lengths)[None, :]
        tensor = (np.eye(self._axes)[:, :, None] - (outer + outer.swapaxes(0, 1)) / 2) * (self._weights / lengths)
        return differences.gram(
            sp.block_array([[sp.diags_array(each) for each in row] for row in tensor], format="csr")
        )

    def _slopes(self, m: ArrayLike) -> tuple[_SharedRows, np.ndarray]:
        """The differences, and their ``(axes, cells)`` product with `m`."""
        if self._differences is None:
            rows = m.getLocalSize() if is_petsc(m, "Vec") else np.size(m)  # type: ignore[union-attr]
            if self._communicator.any((n := self._communicator.sum(rows)) != self._stacked.shape[1]):
                raise ValueError(f"m has {n} entries, but differences has {self._stacked.shape[1]} columns; match them")
            self._differences = _SharedRows(self._communicator, self._stacked, rows)
        vector = _vector(self._communicator, m, self._differences.owned, "m")
        return self._differences, self._differences.times(vector).reshape(self._axes, -1)

    def _lengths(self, slopes: np.ndarray) -> np.ndarray:
        return np.sqrt(np.square(slopes).sum(axis=0) + self._smoothing)


class _SharedRows:
    """Some rows of a sparse matrix, whose columns are the rows of a distributed vector. All methods are collective."""

    def __init__(self, communicator: Communicator, rows: sp.csr_array, owned: int) -> None:
        """`owned` is how many rows of the vector this rank has."""
        self._communicator, self._bounds, self.owned = communicator, communicator.bounds(owned), owned
        self._columns, slots = np.unique(rows.indices.astype(np.int64), return_inverse=True)
        self._compact = sp.csr_array((rows.data, slots, rows.indptr), shape=(rows.shape[0], len(self._columns)))
        self._exchange = Exchange.request(communicator, self._bounds, self._columns)

    def times(self, x: np.ndarray) -> np.ndarray:
        return self._compact @ self._exchange.fetch(x)

    def transposed_times(self, y: np.ndarray) -> np.ndarray:
        rows, values = self._to_owners(self._columns, self._compact.T @ y)
        return np.bincount(rows, values, self.owned).astype(float)

    def gram(self, middle: sp.csr_array) -> sp.csr_array:
        """This rank's rows of ``Sᵀ middle S``, summed over the ranks."""
        share = sp.coo_array(self._compact.T @ (middle @ self._compact))
        rows, columns, values = self._to_owners(self._columns[share.row], self._columns[share.col], share.data)
        return sp.csr_array((values, (rows, columns)), shape=(self.owned, self._bounds[-1]))

    def _to_owners(self, rows: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
        """Send entries to the ranks that have their global `rows`, which arrive as local ones."""
        owners = owners_of(self._bounds, rows)
        return self._communicator.route(owners, rows - self._bounds[owners], *arrays)


def _is_positive(number: Any) -> bool:
    return isinstance(number, Real) and 0 < float(number) < math.inf


def _scipy_rows(matrix: Any) -> Any:
    return local_rows(matrix) if is_petsc(matrix, "Mat") else matrix


def _row_count(matrix: Any) -> int:
    return matrix.getLocalSize()[0] if is_petsc(matrix, "Mat") else matrix.shape[0] if sp.issparse(matrix) else 0


def _vector(communicator: Communicator, values: Any, rows: int, name: str, takes_number: bool = False) -> np.ndarray:
    """The ``(rows,)`` values on the host. Those that may be one number are data, and must be finite. Collective."""
    with communicator.agree():
        array = to_host(real_array(values.array_r if is_petsc(values, "Vec") else values, name))
        if takes_number:
            array = np.full(rows, array) if array.ndim == 0 else array.copy()
            require_finite(array, name, communicator, "correct them")
        if array.shape != (rows,):
            raise ValueError(f"{name} has shape {array.shape} on rank {communicator.rank}; pass {rows} entries there")
    return array
