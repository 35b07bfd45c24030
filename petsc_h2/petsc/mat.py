"""The PETSc Mat."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from petsc_h2.api.checks import checked_points, is_petsc, require_supported_petsc, resolve_communicator
from petsc_h2.api.compress import make_partition
from petsc_h2.api.matrix import H2Matrix, approximation_of
from petsc_h2.api.operators import block_function, in_tree_order, transpose_function
from petsc_h2.api.petsc_vectors import read_vec, write_vec
from petsc_h2.api.vectors import apply_unchecked
from petsc_h2.compression.approximation import Approximation
from petsc_h2.compression.methods import run_build
from petsc_h2.compression.settings import Settings
from petsc_h2.compression.task import Task
from petsc_h2.petsc.coordinates import find_coordinates, set_coordinates
from petsc_h2.petsc.options import from_options, print_help
from petsc_h2.petsc.reporting import describe_settings, logged, logged_sampling, show
from petsc_h2.petsc.unwrapped import object_id
from petsc_h2.precondition.inverses import describe_matrix

OPERATOR_KEY = "h2_operator"
_CONTEXT_KEY = "petsc_h2"


class Mat:
    """The Python context of a PETSc Mat that holds an `H2Matrix`.

    Make one with `create_mat`. Or choose ``-mat_type h2``, and compose the Mat to compress on it under the key
    ``"h2_operator"``. An operator is compressed at the first assembly or use, with the ``-mat_h2_*`` options.
    PETSc calls the methods.
    """

    def __init__(self) -> None:
        self._matrix: H2Matrix | None = None
        self._operator: Any = None
        self._settings: Settings | None = None  # of our own build, if there was one
        self._version: object = None  # of the Mat that it compressed

    def create(self, mat: Any) -> None:
        # Each setFromOptions that names our type replaces the context, which must not lose the matrix.
        earlier = mat.getAttr(_CONTEXT_KEY)
        if earlier is not None and self._matrix is None and self._operator is None:
            vars(self).update(vars(earlier))
            if self._matrix is not None or self._operator is not None:
                mat.setUp()  # a change of type undid that
        mat.setAttr(_CONTEXT_KEY, self)

    def setFromOptions(self, mat: Any) -> None:
        settings = from_options(Settings(), mat, "mat")
        print_help(settings, mat, "mat")
        if self._settings is not None and replace(settings, monitor=self._settings.monitor) != self._settings:
            raise ValueError("the Mat is already compressed with other -mat_h2_ options; set them before its first use")

    def assemblyEnd(self, mat: Any, kind: int) -> None:
        operator = self._source(mat)
        if operator is not None:
            if resolve_communicator(None, mat).any(version_of(operator) != self._version):
                self._matrix = None
            self._built(mat)

    def mult(self, mat: Any, x: Any, y: Any) -> None:
        write_vec(y, self._applied(mat, read_vec(x, approximation_of(self._built(mat)).tree.backend), transpose=False))

    def multTranspose(self, mat: Any, x: Any, y: Any) -> None:
        write_vec(y, self._applied(mat, read_vec(x, approximation_of(self._built(mat)).tree.backend), transpose=True))

    def productSetFromOptions(self, mat: Any, kind: str, a: Any, b: Any, c: Any) -> bool:
        return kind in ("AB", "AtB") and mat == a and b.getType().endswith("dense")

    def productSymbolic(self, mat: Any, result: Any, kind: str, a: Any, b: Any, c: Any) -> None:
        if not result.getType():
            result.setSizes(b.getSizes())
            result.setType(b.getType())
        result.setUp()
        result.assemble()

    def productNumeric(self, mat: Any, result: Any, kind: str, a: Any, b: Any, c: Any) -> None:
        result.getDenseArray()[:] = self._applied(mat, b.getDenseArray(readonly=True), transpose=kind == "AtB")

    def getDiagonal(self, mat: Any, diagonal: Any) -> None:
        diagonal.array[:] = self._built(mat).diagonal()

    def norm(self, mat: Any, kind: int) -> float:
        from petsc4py import PETSc

        kinds: dict[int, Any] = {
            PETSc.NormType.N1: 1,
            PETSc.NormType.N2: 2,
            PETSc.NormType.FRB: "fro",
            PETSc.NormType.INF: np.inf,
        }
        return self._built(mat).norm(kinds.get(kind, f"NormType {kind}"))

    def scale(self, mat: Any, factor: float) -> None:
        self._hold(mat, factor * self._built(mat))

    def shift(self, mat: Any, amount: float) -> None:
        self._hold(mat, self._built(mat).shift(amount))

    def diagonalScale(self, mat: Any, left: Any, right: Any) -> None:
        self._hold(mat, self._built(mat).diagonal_scale(*(side.array_r if side else None for side in (left, right))))

    def duplicate(self, mat: Any, option: int) -> Any:
        """An `H2Matrix` never changes, so a copy shares it."""
        matrix = self._built(mat)
        return create_mat(matrix if option == mat.DuplicateOption.COPY_VALUES else 0.0 * matrix)

    def view(self, mat: Any, viewer: Any) -> None:
        lines = [describe_settings(self._settings)] if self._settings else []
        show(
            viewer,
            lines + (describe_matrix(approximation_of(self._matrix)) if self._matrix else ["not yet compressed"]),
        )

    def _applied(self, mat: Any, x: np.ndarray, transpose: bool) -> np.ndarray:
        matrix = approximation_of(self._built(mat)).matrix
        with logged("H2Mult"):
            return apply_unchecked(matrix.tree, matrix.transposed if transpose else matrix, x)

    def _source(self, mat: Any) -> Any:
        return mat.query(OPERATOR_KEY) or self._operator

    def _hold(self, mat: Any, matrix: H2Matrix) -> None:
        self._matrix = matrix
        mat.setOption(mat.Option.SYMMETRIC, approximation_of(matrix).matrix.symmetric)

    def _built(self, mat: Any) -> H2Matrix:
        if self._matrix is None:
            with logged("H2Build"):
                self._hold(mat, self._build(mat))
        assert self._matrix is not None
        return self._matrix

    def _build(self, mat: Any) -> H2Matrix:
        communicator = resolve_communicator(None, mat)
        operator = self._source(mat)
        settings = from_options(Settings(), mat, "mat")
        if operator is None:
            raise ValueError(
                "this petsc_h2.Mat has no operator; make it with petsc_h2.create_mat, "
                f'or call mat.compose("{OPERATOR_KEY}", operator) before its first use'
            )
        points = find_coordinates(communicator, mat, *([operator] if is_petsc(operator, "Mat") else []))
        function = block_function(communicator, operator, len(points))
        flipped = transpose_function(communicator, operator, None, len(points))
        partition = make_partition(communicator, points, settings)
        transpose = flipped and in_tree_order(partition.tree, logged_sampling(flipped))
        product = in_tree_order(partition.tree, logged_sampling(function))
        task = Task(product, partition, transpose, may_have_changed=True, wasted=lambda: function.wasted)
        result = run_build(task, settings)
        self._settings = settings
        self._version = version_of(operator)
        return H2Matrix(result.matrix, result.report)


def version_of(operator: Any) -> object:
    """What differs once a PETSc Mat has changed. Any other operator is taken never to change."""
    return (object_id(operator), operator.stateGet()) if is_petsc(operator, "Mat") else None


def create_mat(source: Any, points: ArrayLike | None = None, *, comm: Any = None) -> Any:
    """A PETSc Mat of the Python type `Mat`. Collective.

    Args:
        source: An `H2Matrix`, or an operator as `compress` takes it. An operator is compressed at the first assembly
            or use, so that an options prefix can be set before.
        points: For an operator, the positions of its unknowns, as in `compress`.
        comm: For an operator, the ranks that share its rows, as in `compress`.

    Example:
        >>> import numpy as np, petsc_h2
        >>> x = np.linspace(0, 1, 300)
        >>> mat = petsc_h2.create_mat(np.exp(-abs(x - x[:, None])), x)
        >>> np.allclose(mat.getDiagonal().array, 1, atol=1e-3)
        True
    """
    from petsc4py import PETSc

    require_supported_petsc()
    context = Mat()
    coordinates: np.ndarray | None = None
    if isinstance(source, H2Matrix):
        if points is not None or comm is not None:
            raise TypeError("an H2Matrix has its points and its communicator; call create_mat(H)")
        tree = approximation_of(source).tree
        communicator, rows = tree.communicator, tree.user_size
    else:
        communicator = resolve_communicator(comm, source)
        if points is None:
            raise TypeError("an operator needs the positions of its unknowns; call create_mat(operator, points)")
        coordinates = checked_points(communicator, points)
        context._operator = source
        rows = len(coordinates)
        block_function(communicator, source, rows)  # a wrong shape should fail here, and not at the first use
    size = (rows, communicator.sum(rows))
    mat = PETSc.Mat().createPython((size, size), context, comm=communicator.comm)
    mat.setUp()
    if coordinates is not None:
        set_coordinates(mat, coordinates)
    else:
        context._hold(mat, source)
    return mat


def matrix_inside(mat: Any) -> Approximation | None:
    """The matrix of a Mat of our type, compressed now if need be. None for any other Mat."""
    context = mat.getPythonContext() if mat.getType() == "python" else None
    return approximation_of(context._built(mat)) if isinstance(context, Mat) else None
