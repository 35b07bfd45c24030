"""The PC and the Mat on a device."""

import numpy as np
import pytest
import scipy.sparse as sp
from test_device_api import MATRIX, POINTS, N, on_device

import petsc_h2
from support import WORLD, Counted, aij, cloud, covariance, graph_laplacian, mine, shell, whole

PETSc = pytest.importorskip("petsc4py.PETSc")


@pytest.mark.mpi
@pytest.mark.parametrize(
    "extra", [{}, {"rtol": 1e-3}, {"rtol": 1e-3, "precision": "single"}, {"precision": "single"}], ids=str
)
def test_the_pc(gpu, options, extra):
    points = cloud(900)
    sparse = 1e-4 * (graph_laplacian(points) + sp.eye_array(900))
    matrix, products = np.linalg.matrix_power(covariance(points, 0.03), 2) + sparse, []
    for device in ("gpu", "cpu"):
        for name, value in ({"device": device} | extra).items():
            options[f"pc_h2_{name}"] = value
        ksp, operator = PETSc.KSP().create(), Counted(matrix)
        ksp.setOperators(mat := shell(operator, points), aij(sparse))
        ksp.setType("cg")
        ksp.setTolerances(1e-9)
        ksp.getPC().setType("h2")
        x, b = mat.createVecs()
        b.set(1.0)
        ksp.solve(b, x)
        assert np.allclose(matrix @ whole(x.array), 1, atol=1e-4)
        products.append(operator.products)
        assert petsc_h2.get_matrix(ksp.getPC())._tree.backend.name == device
    assert products[0] == pytest.approx(products[1], rel=0.1)


@pytest.mark.mpi
def test_the_mat(gpu, options):
    options["mat_h2_device"] = "gpu"
    mat = petsc_h2.create_mat(on_device(gpu, MATRIX), POINTS[mine(N)], comm=WORLD)
    x, y = mat.createVecs()
    x.array[:] = POINTS[mine(N), 0]
    mat.mult(x, y)
    assert np.allclose(whole(y.array), MATRIX @ POINTS[:, 0], rtol=1e-3)
