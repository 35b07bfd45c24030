"""Adapters from each kind of operator, and of sparse matrix, to what the layers above take."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from petsc_h2.api.checks import is_petsc, real_array, require_finite, require_same, require_supported_petsc
from petsc_h2.api.functions import BlockFunction, Form
from petsc_h2.api.petsc_vectors import read_vec, write_vec
from petsc_h2.backend.base import Array
from petsc_h2.backend.devices import backend_of, to_host
from petsc_h2.compression.task import NoTranspose
from petsc_h2.krylov.operators import Operator
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.parallel.communicator import Communicator
from petsc_h2.tree.cluster import ClusterTree

_PETSC_UNSUPPORTED = 56  # PETSC_ERR_SUP


def block_function(communicator: Communicator, operator: Any, rows: int, form: Form | None = None) -> BlockFunction:
    """The operator as a function of ``(rows, k)`` arrays, once its shape is found to fit the points. Collective.

    Every entry point takes its operators through here. `form` is that of a bare function, if it is known.
    """
    if is_petsc(operator, "Mat"):
        with communicator.agree():
            check_mat(communicator, operator, rows)
        return BlockFunction(communicator, _MatProduct(communicator, operator), Form.BLOCKS)
    if is_function(operator):
        return BlockFunction(communicator, operator, form)
    matrix, is_spread = _checked_matrix(communicator, operator, rows)
    if is_spread and _is_h2(matrix):
        return BlockFunction(communicator, matrix.__matmul__, Form.BLOCKS)
    by_vectors = hasattr(matrix, "matvec") and not _has_own_matmat(matrix)

    def product(x: Array) -> Any:
        if not is_spread:
            x = _placed_for(matrix, x, x if communicator.size == 1 else np.concatenate(communicator.gather(to_host(x))))
        if not hasattr(matrix, "matvec"):
            return matrix @ x
        return matrix.matvec(x.ravel()) if x.ndim == 1 or x.shape[1] == 1 else matrix.matmat(x)

    return BlockFunction(communicator, product, Form.VECTORS if by_vectors else Form.BLOCKS)


def transpose_function(communicator: Communicator, operator: Any, transpose: Any, rows: int) -> BlockFunction | None:
    """The transpose as a block function, if there may be one. With ``transpose=True`` it is the operator's own."""
    if transpose is not None and not isinstance(transpose, bool):
        return block_function(communicator, transpose, rows)
    if is_petsc(operator, "Mat") and transpose is not False:
        return BlockFunction(communicator, _MatProduct(communicator, operator, transpose=True), Form.BLOCKS)
    if not transpose:
        return None
    if is_function(operator) or (hasattr(operator, "matvec") and not hasattr(operator, "rmatvec")):
        raise TypeError("this operator has no transpose of its own; pass transpose=another_function")
    matrix, is_spread = _checked_matrix(communicator, operator, rows)
    if is_spread:
        return BlockFunction(communicator, matrix.T.__matmul__ if _is_h2(matrix) else matrix.rmatvec, Form.VECTORS)
    bounds = communicator.bounds(rows)

    def product(x: Array) -> Array:
        with communicator.agree():
            x = _placed_for(matrix, x, x)
            share = matrix.rmatvec(x) if hasattr(matrix, "matvec") else matrix.T @ x
        return communicator.sum(share)[bounds[communicator.rank] : bounds[communicator.rank + 1]]

    return BlockFunction(communicator, product, Form.VECTORS if hasattr(matrix, "matvec") else Form.BLOCKS)


def is_function(operator: Any) -> bool:
    """Whether the operator is a bare function, of which only a probe can tell what shape it takes."""
    return callable(operator) and not hasattr(operator, "matvec") and not is_petsc(operator, "Mat")


def _checked_matrix(communicator: Communicator, operator: Any, rows: int) -> tuple[Any, bool]:
    """An array or an object with ``matvec``, and whether it takes this rank's rows of a vector and not all of it."""
    n = communicator.sum(rows)
    with communicator.agree():
        is_ready = hasattr(operator, "matvec") or sp.issparse(operator)
        matrix = operator if is_ready else real_array(operator, "the operator")
    # An H2Matrix, for one, gives its whole shape on every rank.
    shape = tuple(getattr(matrix, "shape", (n, n)))
    is_spread = not communicator.any(shape != (n, n) or not hasattr(matrix, "matvec") or _is_scipys(matrix))
    with communicator.agree():
        _check_shape(communicator, (rows, n) if is_spread else shape, rows, n)
    return matrix, is_spread


def _is_h2(operator: Any) -> bool:
    """Whether it is an `H2Matrix`, whose ``matvec`` is for SciPy and refuses several ranks."""
    return hasattr(operator, "as_linear_operator") and hasattr(operator, "T")  # its module imports this one


def _is_scipys(operator: Any) -> bool:
    """Whether it is a SciPy LinearOperator. That module is slow to import, so it is asked only if the user has."""
    linalg = sys.modules.get("scipy.sparse.linalg")
    return linalg is not None and isinstance(operator, linalg.LinearOperator)


def _has_own_matmat(operator: Any) -> bool:
    """Whether blocks may go to ``matmat``. SciPy's default hands ``matvec`` columns ``(n, 1)``, which may broadcast.

    Only its private names tell the default from the user's own.
    """
    method = getattr(operator, "_matmat", None) or getattr(operator, "matmat", None)
    if method is None or getattr(method, "__qualname__", None) == "LinearOperator._matmat":
        return False
    parts = [each for each in getattr(operator, "args", ()) if hasattr(each, "matvec")]  # of a sum or a product
    given = getattr(operator, "_CustomLinearOperator__matmat_impl", method)
    return given is not None and all(map(_has_own_matmat, parts))


def _placed_for(matrix: Any, like: Array, x: Array) -> Array:
    """`x` where the `matrix` wants it: with an array, on the host for SciPy, and else where `like` is."""
    return backend_of(like if hasattr(matrix, "matvec") and not _is_scipys(matrix) else matrix).asarray(x)


def in_tree_order(tree: ClusterTree, function: Operator) -> Operator:
    """Wrap a block function. It may overwrite its input and reuse its output, and what it returns is checked."""

    def apply(x: np.ndarray) -> np.ndarray:
        y = function(tree.to_user(x))
        with tree.communicator.agree():
            require_finite(y, "the result of the operator", tree.communicator, "check the solves inside the product")
        return tree.from_user(y)

    return apply


def is_sparse_mat(mat: Any) -> bool:
    """Whether a PETSc Mat stores sparse entries."""
    return any(word in mat.getType() for word in ("aij", "sell", "diagonal"))


def is_sparse(communicator: Communicator, matrix: Any, name: str) -> bool:
    """Whether the user's `matrix` is a sparse one, which it must be on all ranks or on none. Collective."""
    sparse = bool(sp.issparse(matrix) or (is_petsc(matrix, "Mat") and is_sparse_mat(matrix)))
    require_same(communicator, sparse, f"whether {name} is a sparse matrix")
    return sparse


def sparse_term(tree: ClusterTree, matrix: Any, name: str) -> SparseTerm:
    """The `SparseTerm` of a sparse PETSc Mat, or of this rank's rows with global columns. Collective."""
    return SparseTerm.from_user(tree, sparse_rows(tree.communicator, matrix, (tree.user_size, tree.n), name))


def sparse_rows(communicator: Communicator, matrix: Any, shape: tuple[int, int], name: str) -> sp.coo_array:
    """This rank's rows of such a matrix, once they are found to be real and finite, and of that `shape`. Collective."""
    if is_petsc(matrix, "Mat"):
        with communicator.agree():
            if not communicator.matches(matrix.getComm().tompi4py()):
                raise ValueError(f"{name} lives on another communicator; create it on that of the operator")
            if not is_sparse_mat(matrix) or not matrix.isAssembled():
                raise TypeError(f"{name} is not an assembled sparse Mat; use a type such as aij, and call assemble()")
        matrix = local_rows(matrix)
    with communicator.agree():
        if not sp.issparse(matrix):
            raise TypeError(f"{name} is a {type(matrix).__name__}; pass a SciPy sparse matrix or a sparse PETSc Mat")
        if matrix.shape != shape:
            raise ValueError(
                f"{name} has shape {matrix.shape} on rank {communicator.rank}, but must have {shape}; "
                "pass this rank's rows, with global columns"
            )
        rows = sp.coo_array(matrix)
        rows.data = real_array(rows.data, name)
        require_finite(rows.data, name, communicator, "check its assembly")
    return rows


def check_mat(communicator: Communicator, mat: Any, rows: int) -> None:
    """Raise an error unless a PETSc Mat is real and square, and owns that many local `rows`."""
    require_supported_petsc()
    (local_rows, height), (local_cols, width) = mat.getSizes()
    if height != width:
        raise ValueError(f"the operator is {height} by {width}; pass a square one")
    if local_rows != local_cols:
        raise ValueError(
            f"the operator owns {local_rows} rows but {local_cols} columns on rank {communicator.rank}; "
            "give both one layout"
        )
    _check_shape(communicator, (local_rows, width), rows, width)


def _check_shape(communicator: Communicator, shape: tuple[int, ...], rows: int, cols: int) -> None:
    if len(shape) != 2 or (communicator.size == 1 and shape[0] != shape[1]):
        raise ValueError(f"the operator has shape {shape}; pass a square one")
    if shape[0] != rows:
        raise ValueError(
            f"points has {rows} rows on rank {communicator.rank}, but the operator owns {shape[0]}; "
            "pass one point for each local row"
        )
    if shape[1] != cols:
        raise ValueError(
            f"the operator has shape {shape} on rank {communicator.rank}, but the points call for {(rows, cols)}; "
            "pass this rank's rows of a square operator, and one point for each"
        )


def local_rows(mat: Any) -> sp.csr_array:
    """This rank's rows of a sparse PETSc Mat of any type, with global columns. Collective."""
    from petsc4py import PETSc

    plain = mat.getType() in ("seqaij", "mpiaij")
    aij = mat if plain else mat.convert("aij", PETSc.Mat())
    pointers, columns, values = aij.getValuesCSR()
    if not plain:
        aij.destroy()
    return sp.csr_array((values, columns, pointers), shape=(len(pointers) - 1, mat.getSize()[1]))


def _unsupported(error: BaseException | None) -> bool:
    """Whether PETSc has refused an operation. A Python Mat wraps that error in another."""
    return error is not None and (getattr(error, "ierr", None) == _PETSC_UNSUPPORTED or _unsupported(error.__cause__))


def _interrupted(error: BaseException | None) -> bool:
    """Whether Ctrl-C caused this error. petsc4py wraps that too, so an ``except Exception`` would swallow it."""
    return error is not None and (isinstance(error, KeyboardInterrupt) or _interrupted(error.__cause__))


class _MatProduct:
    """A PETSc Mat as a function of blocks, by ``MatMatMult`` where its type has that, and else by ``MatMult``."""

    def __init__(self, communicator: Communicator, mat: Any, transpose: bool = False) -> None:
        self._communicator, self._mat, self._transpose = communicator, mat, transpose
        # PETSc's own loop over the columns cannot be cleaned up after a Python exception.
        by_column = mat.getType() == "python" and not hasattr(mat.getPythonContext(), "productNumeric")
        # A block would pass through the host.
        self._takes_blocks = not (transpose or by_column or "cuda" in mat.getVecType())

    def __call__(self, x: np.ndarray) -> np.ndarray:
        try:
            return self._product(x)
        except RuntimeError as error:
            if _interrupted(error):
                raise KeyboardInterrupt from None
            raise

    def _product(self, x: np.ndarray) -> np.ndarray:
        from petsc4py import PETSc

        if self._takes_blocks and x.shape[1] > 1:
            try:
                return self._block(x)
            except PETSc.Error as error:
                if not _unsupported(error):
                    raise
                self._takes_blocks = False
        y = np.empty_like(x)
        source, target = self._mat.createVecs()
        for j in range(x.shape[1]):
            write_vec(source, x[:, j])
            try:
                with self._communicator.agree():  # or the others would wait in the next column's collectives
                    (self._mat.multTranspose if self._transpose else self._mat.mult)(source, target)
            except PETSc.Error as error:
                if self._transpose and _unsupported(error):
                    raise NoTranspose from None
                raise
            y[:, j] = read_vec(target, backend_of(x))
        source.destroy()
        target.destroy()
        return y

    def _block(self, x: np.ndarray) -> np.ndarray:
        from petsc4py import PETSc

        sizes = self._mat.getSizes()[1], (None, x.shape[1])
        block = PETSc.Mat().createDense(sizes, comm=self._mat.getComm())
        block.setUp()
        block.getDenseArray()[:] = to_host(x)
        block.assemble()
        product = self._mat.matMult(block)
        y = np.array(product.getDenseArray(readonly=True), order="C")
        product.destroy()
        block.destroy()
        return y
