"""The public matrix."""

from __future__ import annotations

import os
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import ArrayLike

from petsc_h2.api.checks import agreed, checked_rtol, checked_scalar, require_same
from petsc_h2.api.factor import Factor
from petsc_h2.api.operators import sparse_term
from petsc_h2.api.scipy_view import linear_operator
from petsc_h2.api.vectors import apply_checked, finite_in_tree_order, seen_from
from petsc_h2.backend.devices import to_host
from petsc_h2.compression.approximation import Approximation
from petsc_h2.compression.methods import resample
from petsc_h2.compression.report import Report, warn_of_shortfall
from petsc_h2.factor.factorize import FactorSettings, factorize_approximation, faithful_factor
from petsc_h2.krylov.operators import Operator
from petsc_h2.matrix import files
from petsc_h2.matrix.bases import orthogonalize
from petsc_h2.matrix.composite import Composite
from petsc_h2.matrix.outer import outer_product
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.tree.partition import Partition

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from scipy.sparse.linalg import LinearOperator

_NORM_STEPS = 40  # of Lanczos, for a norm that the user asks for, and so needs more digits than our own checks do
_ROUNDING = 1e-14  # entries that differ by this share count as equal, when that decides whether a result is symmetric
# A matrix that moves to another tree is sampled again to this share of its own error, so that it gains little more.
_RESAMPLING_SHARE = 0.1
_RESAMPLING_RTOLS = (1e-12, 1e-8)  # but no closer than rounding allows, and no looser than `multiply` is by default
# By the id of the `Approximation` inside, so that `get_matrix` returns the very object that the user has put in.
_WRAPPERS: WeakValueDictionary[int, H2Matrix] = WeakValueDictionary()


class H2Matrix:
    """A hierarchical matrix, plus any sparse terms that were added to it.

    It comes from `compress`, `from_kernel`, `from_sparse` or `load`, and never changes. Operations return a new matrix,
    spend no product of the user's operator, and carry the error into its `report`. They are collective, but reading the
    attributes is not. Vectors are this rank's rows, in the user's order.

    Attributes:
        shape: The global shape.
        nbytes: The bytes of its entries, over all ranks.
        report: Its cost and accuracy, as a `Report`.

    Example:
        >>> import numpy as np, scipy.sparse as sp, petsc_h2
        >>> x = np.linspace(0, 1, 500)
        >>> A = np.exp(-abs(x - x[:, None]))
        >>> H = petsc_h2.compress(A, x, rtol=1e-8)
        >>> G = (2 * H + sp.eye_array(500)).update(x)
        >>> np.allclose(G @ x, 2 * A @ x + x + x * (x @ x))
        True
    """

    __array_ufunc__ = None  # so that NumPy leaves `array + H` to us

    def __init__(self, matrix: Composite, report: Report) -> None:
        self._hold(Approximation(matrix, report))

    def _hold(self, approximation: Approximation) -> None:
        self._approximation = approximation
        self._matrix = approximation.matrix
        self._tree = approximation.tree
        self._communicator = approximation.tree.communicator
        self.report = approximation.report
        self.shape = (self._tree.n, self._tree.n)
        self.nbytes = approximation.nbytes
        _WRAPPERS[id(approximation)] = self

    def __repr__(self) -> str:
        return (
            f"<H2Matrix {self.shape[0]} x {self.shape[1]}, {self.nbytes / 1e6:.3g} MB, error {self.report.error:.1e}>"
        )

    def __matmul__(self, other: Any) -> Any:
        """The product with ``(n,)`` or ``(n, k)`` vectors, or `multiply` for another matrix."""
        return (
            self.multiply(other) if isinstance(other, H2Matrix) else apply_checked(self._tree, self._matrix, other, "x")
        )

    def __add__(self, other: Any) -> H2Matrix:
        """The sum with another matrix, a sparse PETSc Mat, or this rank's rows of a SciPy sparse matrix.

        A sparse term stays sparse and exact, and `report` describes the rest. The sum with another matrix is exact to
        rounding if both have the same points and leaf size. Otherwise its blocks are sampled again, to 1e-8 or better.
        """
        if not isinstance(other, H2Matrix):
            return self._plus_sparse(sparse_term(self._tree, other, "the added term"))
        added = on_tree_of(self, other)
        total = self._matrix.plus(added.matrix.hierarchy).plus_sparse(added.matrix.sparse)
        return self._derived(total, self._error + added.absolute_error, added)

    __radd__ = __add__

    def __sub__(self, other: Any) -> H2Matrix:
        """The difference, with any term that can be added."""
        return -(-self + other)

    def __rsub__(self, other: Any) -> H2Matrix:
        return -self + other

    def __mul__(self, factor: float) -> H2Matrix:
        """The multiple by a real number, which may stand on either side. ``H / 2`` and ``-H`` work too."""
        factor = checked_scalar(self._communicator, factor, "the factor")
        return self._with(self._matrix.scaled(factor), replace(self.report, norm=abs(factor) * self.report.norm))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> H2Matrix:
        return self * (1 / checked_scalar(self._communicator, divisor, "the divisor"))

    def __neg__(self) -> H2Matrix:
        return self * -1.0

    @property
    def T(self) -> H2Matrix:
        """The transpose."""
        return self if self._matrix.symmetric else self._with(self._matrix.transposed, self.report)

    def shift(self, amount: float) -> H2Matrix:
        """The matrix ``H + amount · I``."""
        return self._plus_sparse(
            SparseTerm.identity(self._tree, checked_scalar(self._communicator, amount, "the shift"))
        )

    def diagonal_scale(self, left: ArrayLike | None = None, right: ArrayLike | None = None) -> H2Matrix:
        """The matrix ``diag(left) H diag(right)``. None stands for ones, and equal sides keep a matrix symmetric."""
        ones = np.ones(self._tree.user_size)
        sides = [
            finite_in_tree_order(self._tree, ones if v is None else v, n) for v, n in ((left, "left"), (right, "right"))
        ]
        if any(side.shape[1] != 1 for side in sides):
            raise ValueError("left and right must be vectors; pass shape (n,)")
        a, b = (side[:, 0] for side in sides)
        growth = np.prod([self._communicator.max(np.abs(to_host(side)).max(initial=0.0)) for side in (a, b)])
        equal = self._equal(a, b)
        scales = self._approximation.error_scales * np.abs(to_host(a)) / np.sqrt(growth) if equal and growth else 1.0
        scaled = self._matrix.diagonally_scaled(a, a if equal else b)
        return wrapped(self._approximation.derived(scaled, self._error * growth, error_scales=scales))

    def update(
        self, U: ArrayLike, V: ArrayLike | None = None, *, rows: ArrayLike | None = None, cols: ArrayLike | None = None
    ) -> H2Matrix:
        """The matrix ``H + U Vᵀ``, exact to rounding. Only the bases that meet the update grow.

        Args:
            U: ``(n,)`` or ``(n, k)``.
            V: As many columns as `U` has. None means `U`, which keeps a matrix symmetric.
            rows: To update one block, its local rows. `U` then has those rows alone.
            cols: Likewise the block's local columns, which are the rows of `V`.
        """
        left = finite_in_tree_order(self._tree, U, "U", rows)
        right = finite_in_tree_order(
            self._tree, U if V is None else V, "V", rows if V is None and cols is None else cols
        )
        if left.shape[1] != right.shape[1]:
            raise ValueError(f"U has {left.shape[1]} columns and V has {right.shape[1]}; give both the same number")
        # V = U diag(s), as for a downdate, is a symmetric update too.
        squares = self._communicator.sum(np.square(left).sum(axis=0))
        signs = self._communicator.sum((left * right).sum(axis=0)) / np.where(squares > 0, squares, 1)
        terms = (
            (left, left, signs) if self._equal(left * self._tree.backend.asarray(signs), right) else (left, right, 1.0)
        )
        return self._derived(self._matrix.plus(outer_product(self._matrix.partition, *terms)), self._error)

    def multiply(self, other: H2Matrix, rtol: float = 1e-8) -> H2Matrix:
        """The product of two matrices, compressed to `rtol` by sampling it."""
        _require_same_layout(self, other)
        first = self._matrix
        second, flipped = seen_from(self._tree, other._matrix)
        rtol = checked_rtol(self._communicator, rtol)
        product = _sampled(
            "the product", lambda x: first(second(x)), lambda x: flipped(first.transposed(x)), first.partition, rtol
        )
        inherited = self._error * other._matrix.two_norm() + other._error * first.two_norm()
        return self._derived(product.matrix, inherited + product.absolute_error, other._approximation, product)

    def recompress(self, rtol: float) -> H2Matrix:
        """A matrix with smaller bases, within ``rtol · ‖H‖₂`` of this one. A sparse term stays exact."""
        matrix, change = self._matrix.recompressed(checked_rtol(self._communicator, rtol) * self._matrix.two_norm())
        return self._derived(matrix, self._error + change)

    def orthogonalize(self) -> H2Matrix:
        """The same matrix, on orthonormal bases."""
        return self._derived(Composite(orthogonalize(self._matrix.hierarchy), self._matrix.sparse), self._error)

    def diagonal(self) -> np.ndarray:
        """This rank's rows of the diagonal."""
        return to_host(self._tree.to_user(self._matrix.diagonal()))

    def norm(self, kind: str | float = "fro") -> float:
        """The exact Frobenius norm for "fro", or an estimate from below for 1, 2 and ``numpy.inf``."""
        with self._communicator.agree():
            if kind not in ("fro", 1, 2, np.inf, "inf"):
                raise ValueError(f"the norm {kind!r} is unknown; choose 'fro', 1, 2 or numpy.inf")
        require_same(self._communicator, kind, "the kind of norm")
        if kind == "fro":
            return self._matrix.frobenius_norm()
        if kind == 2:
            return self._matrix.two_norm(_NORM_STEPS)
        return (self._matrix if kind == 1 else self._matrix.transposed).one_norm()

    def factor(self, rtol: float | None = None, *, precision: str = "double", lift: bool = False) -> Factor:
        """Factor a symmetric positive definite matrix as ``W Wᵀ``.

        If only its error or rounding keeps it from being positive definite, it is changed by about that much, and
        ``report.lifted`` of the factor counts the pivots that this concerns.

        Args:
            rtol: On a strong partition, the factor is within about ``rtol · report.norm`` of the matrix, or with None
                within the error that the matrix has. On a weak partition the factor is exact.
            precision: "double", or "single" to store the factor in float32, which suits a preconditioner.
            lift: Lift the pivots of any symmetric matrix as far as it takes. That gives a positive definite
                preconditioner for an indefinite matrix, and does not solve it.

        Raises:
            numpy.linalg.LinAlgError: The matrix is indefinite by more than its error explains. It is a ValueError.
        """
        single = agreed(self._communicator, FactorSettings, precision=precision).precision == "single"
        rtol = None if rtol is None else checked_rtol(self._communicator, rtol)
        require_same(self._communicator, lift, "lift")
        if lift:
            return Factor(self._tree, factorize_approximation(self._approximation, "factor", rtol, single))
        remedy = "add a regularization, solve by petsc_h2.inverse, or for a preconditioner pass lift=True"
        return Factor(self._tree, faithful_factor(self._approximation, remedy, rtol, single))

    def as_linear_operator(self) -> LinearOperator:
        """The matrix as a SciPy LinearOperator. On one rank only."""
        return linear_operator(self._tree, self._matrix, lambda x: self._matrix.transposed(x))

    def matvec(self, x: ArrayLike) -> np.ndarray:
        """``H @ x``, by the name that ``scipy.sparse.linalg.aslinearoperator`` looks for. On one rank only."""
        return self.as_linear_operator().matvec(x)

    def rmatvec(self, x: ArrayLike) -> np.ndarray:
        """``H.T @ x``, by the name that SciPy looks for. On one rank only."""
        return self.as_linear_operator().rmatvec(x)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an HDF5 file that `load` opens on any number of ranks. It replaces another only once it is whole."""
        require_same(self._communicator, os.fspath(path), "the path")
        files.save(Path(path), self._matrix, asdict(self.report))

    def plot(self, path: str | os.PathLike[str] | None = None, *, axes: Any = None) -> Figure | None:
        """Draw the blocks coloured by rank, and the ranks by level. Rank 0 draws, and gets the figure.

        With `path` the picture is saved. With a Matplotlib `axes`, the blocks alone are drawn there.
        """
        with self._communicator.agree():
            try:
                from petsc_h2.api.plot import draw
            except ImportError as error:
                raise ImportError(f"plot needs Matplotlib ({error}); run pip install matplotlib") from error
        return draw(self._matrix.hierarchy, path, axes)

    @property
    def _error(self) -> float:
        return self._approximation.absolute_error

    def _plus_sparse(self, term: SparseTerm) -> H2Matrix:
        return wrapped(self._approximation.plus_sparse(term))

    def _with(self, matrix: Composite, report: Report) -> H2Matrix:
        return wrapped(self._approximation.at_same_cost(matrix, report))

    def _derived(self, matrix: Composite, error: float, *others: Approximation) -> H2Matrix:
        return wrapped(self._approximation.derived(matrix, error, *others))

    def _equal(self, first: np.ndarray, second: np.ndarray) -> bool:
        """Whether two arrays are equal to rounding, on all ranks."""
        return not self._communicator.any((np.abs(first - second) > _ROUNDING * np.abs(second)).any())


def approximation_of(matrix: H2Matrix) -> Approximation:
    """What a public matrix holds, in tree order, for the rest of this package."""
    return matrix._approximation


def wrapped(approximation: Approximation) -> H2Matrix:
    """The public matrix that holds this one. It is not collective."""
    if (matrix := _WRAPPERS.get(id(approximation))) is None:
        matrix = H2Matrix.__new__(H2Matrix)
        matrix._hold(approximation)
    return matrix


def on_tree_of(target: H2Matrix, matrix: H2Matrix) -> Approximation:
    """`matrix`, sampled again if `target` has other points or leaves. Collective."""
    _require_same_layout(target, matrix)
    source, tree = matrix._approximation, target._tree
    if source.tree.same_as(tree):
        return source
    rtol = float(np.clip(_RESAMPLING_SHARE * source.report.error, *_RESAMPLING_RTOLS))
    apply, transpose = seen_from(tree, source.matrix.with_sparse(None))
    moved = _sampled("the change to the other matrix's tree", apply, transpose, target._matrix.partition, rtol)
    sparse = source.matrix.sparse.on_tree(tree) if source.matrix.sparse else None
    return source.derived(moved.matrix.plus_sparse(sparse), source.absolute_error + moved.absolute_error, moved)


def _require_same_layout(first: H2Matrix, second: Any) -> None:
    if not isinstance(second, H2Matrix):
        raise TypeError(f"expected an H2Matrix, not a {type(second).__name__}; make one with petsc_h2.compress")
    one, other = first._tree, second._tree
    if one.backend is not other.backend:
        raise ValueError("one matrix is on the CPU and one on the GPU; make both with the same device")
    if one.communicator is not other.communicator or not np.array_equal(one.user_bounds, other.user_bounds):
        raise ValueError(
            f"the matrices, of shapes {first.shape} and {second.shape}, differ in size, communicator or local rows; "
            "build both for the same rows"
        )


def _sampled(
    what: str, apply: Operator, transpose: Operator | None, partition: Partition, rtol: float
) -> Approximation:
    """An expression in matrices that we hold, compressed. Its products are not the user's, and are not counted."""
    built = resample(apply, transpose, partition, rtol)
    warn_of_shortfall(what, built.report, rtol, built.shortfall)
    return Approximation(built.matrix, replace(built.report, products=0))
