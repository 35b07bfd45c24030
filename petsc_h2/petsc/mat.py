"""The PETSc Mat."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from petsc_h2.api.checks import checked_points, is_petsc, resolve_team
from petsc_h2.api.compress import make_partition, run_build
from petsc_h2.api.matrix import H2Matrix
from petsc_h2.api.operators import block_function, in_tree_order
from petsc_h2.api.vectors import apply_unchecked
from petsc_h2.build.settings import Settings
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.petsc.coordinates import find_coordinates, set_coordinates
from petsc_h2.petsc.options import from_options, print_help
from petsc_h2.petsc.reporting import describe_matrix, describe_settings, logged, logged_sampling, show

OPERATOR_KEY = "h2_operator"


class Mat:
    """The Python context of a PETSc Mat that holds an `H2Matrix`.

    Make one with `create_mat`. Or choose ``-mat_type python -mat_python_type petsc_h2.Mat``, and compose
    the Mat to compress on it under the key ``"h2_operator"``. An operator is compressed at the first
    assembly or use, with the ``-mat_h2_*`` options. PETSc calls the methods.
    """

    def __init__(self) -> None:
        self._matrix: H2Matrix | None = None
        self._operator: Any = None
        self._settings: Settings | None = None  # of our own build, if there was one

    def setFromOptions(self, mat: Any) -> None:
        settings = from_options(Settings(), mat, "mat")
        print_help(settings, mat, "mat")
        if self._settings is not None and replace(settings, monitor=self._settings.monitor) != self._settings:
            raise ValueError("the Mat is already compressed with other -mat_h2_ options; set them before its first use")

    def assemblyEnd(self, mat: Any, kind: int) -> None:
        if self._operator is not None or mat.query(OPERATOR_KEY) is not None:
            self._built(mat)

    def mult(self, mat: Any, x: Any, y: Any) -> None:
        matrix = self._built(mat)
        with logged("H2Mult"):
            y.array[:] = apply_unchecked(matrix._tree, matrix._apply, x.array_r)

    def shift(self, mat: Any, amount: float) -> None:
        matrix = self._built(mat)
        self._matrix = matrix._plus(SparseTerm.identity(matrix._tree, amount))

    def view(self, mat: Any, viewer: Any) -> None:
        lines = [describe_settings(self._settings)] if self._settings else []
        show(viewer, lines + (describe_matrix(self._matrix) if self._matrix else ["not yet compressed"]))

    def _built(self, mat: Any) -> H2Matrix:
        if self._matrix is None:
            with logged("H2Build"):
                self._matrix = self._build(mat)
            self._operator = None
        return self._matrix

    def _build(self, mat: Any) -> H2Matrix:
        team = resolve_team(None, mat)
        operator = mat.query(OPERATOR_KEY) if self._operator is None else self._operator
        with team.agree():
            settings = from_options(Settings(), mat, "mat")
            if operator is None:
                raise ValueError(
                    "this petsc_h2.Mat has no operator; make it with petsc_h2.create_mat, "
                    f'or call mat.compose("{OPERATOR_KEY}", operator) before its first use'
                )
        points = find_coordinates(team, mat, *([operator] if is_petsc(operator, "Mat") else []))
        function = logged_sampling(block_function(team, operator, len(points)))
        partition = make_partition(team, points, settings)
        result = run_build(in_tree_order(partition.tree, function), partition, settings)
        self._settings = settings
        _declare_symmetric(mat)
        return H2Matrix(result.matrix, result.report)


def create_mat(source: Any, points: ArrayLike | None = None, *, comm: Any = None) -> Any:
    """A PETSc Mat of the Python type `Mat`. Collective.

    `source` is an `H2Matrix`, or an operator with its `points` and `comm` as `compress` takes them. An
    operator is compressed at the first assembly or use, so that a prefix can be set before.
    """
    from petsc4py import PETSc

    context = Mat()
    coordinates: np.ndarray | None = None
    if isinstance(source, H2Matrix):
        if points is not None or comm is not None:
            raise TypeError("an H2Matrix has its points and its communicator; call create_mat(H)")
        context._matrix, team, rows = source, source._tree.team, source._tree.user_size
    else:
        team = resolve_team(comm, source)
        if points is None:
            raise TypeError("an operator needs the positions of its unknowns; call create_mat(operator, points)")
        coordinates = checked_points(team, points)
        context._operator, rows = source, len(coordinates)
        block_function(team, source, rows)  # a wrong shape should fail here, and not at the first use
    size = (rows, team.sum(rows))
    mat = PETSc.Mat().createPython((size, size), context, comm=team.comm)
    mat.setUp()
    if coordinates is not None:
        set_coordinates(mat, coordinates)
    if context._matrix is None or context._matrix._is_symmetric():
        _declare_symmetric(mat)
    return mat


def matrix_inside(mat: Any) -> H2Matrix | None:
    """The matrix of a Mat of our type, compressed now if need be. None for any other Mat."""
    context = mat.getPythonContext() if mat.getType() == "python" else None
    return context._built(mat) if isinstance(context, Mat) else None


def _declare_symmetric(mat: Any) -> None:
    mat.setOption(mat.Option.SYMMETRIC, True)
    mat.setOption(mat.Option.SYMMETRY_ETERNAL, True)
