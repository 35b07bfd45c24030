import numpy as np
import pytest
from petsc4py import PETSc

import petsc_h2
from support import (
    WORLD,
    Counted,
    aij,
    cloud,
    compress,
    covariance,
    dense,
    graph_laplacian,
    mine,
    relative_error,
    shell,
    sizes,
)

pytestmark = pytest.mark.mpi

N = 500
POINTS = cloud(N)
MATRIX = covariance(POINTS)


def test_products_and_shifts():
    h = compress(MATRIX, POINTS, rtol=1e-2)
    mat = petsc_h2.create_mat(h)
    assert petsc_h2.get_matrix(mat) is h
    x, y = mat.createVecs()
    x.array[:] = POINTS[mine(N), 0]
    expected = h @ x.array_r
    mat.mult(x, y)
    assert np.array_equal(y.array_r, expected)
    mat.shift(2.5)
    mat.multTranspose(x, y)
    assert np.allclose(y.array_r, expected + 2.5 * x.array_r)


def test_an_operator_is_compressed_once_with_the_options_of_its_prefix(options):
    options["mat_h2_rtol"], options["fine_mat_h2_rtol"] = 0.1, 1e-3
    operator = Counted(MATRIX)
    mat = petsc_h2.create_mat(operator, POINTS[mine(N)], comm=WORLD)
    mat.setOptionsPrefix("fine_")
    mat.setFromOptions()
    mat.assemble()
    spent = operator.products
    h = petsc_h2.get_matrix(mat)
    assert spent == operator.products == h.report.products
    assert relative_error(dense(h.__matmul__, N), MATRIX) <= 1e-3
    options["fine_mat_h2_rtol"] = 1e-5
    with pytest.raises((ValueError, PETSc.Error)):
        mat.setFromOptions()


def test_chosen_in_the_options_database(options):
    options["mat_type"], options["mat_python_type"], options["mat_h2_rtol"] = "python", "petsc_h2.Mat", 1e-3
    mat = PETSc.Mat().create()
    mat.setSizes(sizes(N))
    mat.setFromOptions()
    mat.setUp()
    with pytest.raises(ValueError, match="has no operator"):
        petsc_h2.get_matrix(mat)
    mat.compose("h2_operator", shell(Counted(MATRIX), POINTS))
    mat.assemble()
    assert 1e-5 < relative_error(dense(petsc_h2.get_matrix(mat).__matmul__, N), MATRIX) <= 1e-3


def test_misuse():
    sparse = aij(graph_laplacian(POINTS))
    with pytest.raises(TypeError, match=r"no petsc_h2\.Mat"):
        petsc_h2.get_matrix(sparse)
    with pytest.raises(TypeError, match="points"):
        petsc_h2.create_mat(sparse)
    for call in (petsc_h2.set_coordinates, petsc_h2.create_mat):
        with pytest.raises(ValueError, match="one point for each local row"):
            call(sparse, POINTS[mine(N)][WORLD.rank == 0 :])
