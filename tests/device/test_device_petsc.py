"""The PC and the Mat on a device."""

import numpy as np
import pytest
import scipy.sparse as sp
from test_device_api import MATRIX, POINTS, N, on_device

import petsc_h2
from petsc_h2.api import petsc_vectors
from petsc_h2.backend.devices import backend_of
from strict_arrays import DeviceArray
from support import WORLD, Counted, aij, cloud, covariance, entries, graph_laplacian, mine, relative_error, shell, whole

PETSc = pytest.importorskip("petsc4py.PETSc")


@pytest.mark.parametrize(
    "extra",
    [pytest.param(each, marks=pytest.mark.mpi) for each in ({}, {"rtol": 1e-3}, {"rtol": 1e-3, "precision": "single"})]
    + [{"precision": "single"}],
    ids=str,
)
@pytest.mark.slow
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


@pytest.mark.parametrize(
    ("solver", "prefix", "bounds"),
    [pytest.param("nls", "tao_nls_", None, marks=pytest.mark.mpi), ("bnls", "tao_bnk_", (-0.97, 0.97))],
)
@pytest.mark.slow
def test_newton_steps_with_a_changing_pmat(gpu, options, solver, prefix, bounds):
    from newton_problem import run_tao

    expected, solution = run_tao(options, solver, attach=True, bounds=bounds)
    options[f"{prefix}pc_h2_device"] = "gpu"
    objective, found = run_tao(options, solver, attach=True, bounds=bounds)
    assert objective(found)[0] == pytest.approx(expected(solution)[0], rel=1e-7)
    assert objective.operator.products == pytest.approx(expected.operator.products, rel=0.2)


@pytest.mark.mpi
def test_the_mat(gpu, options):
    options["mat_h2_device"] = "gpu"
    mat = petsc_h2.create_mat(on_device(gpu, MATRIX), POINTS[mine(N)], comm=WORLD)
    x, y = mat.createVecs()
    x.array[:] = POINTS[mine(N), 0]
    mat.mult(x, y)
    assert np.allclose(whole(y.array), MATRIX @ POINTS[:, 0], rtol=1e-3)


def test_a_shell_is_compressed(gpu):
    h = petsc_h2.compress(shell(Counted(MATRIX)), POINTS[mine(N)], rtol=1e-2, leafsize=12, device="gpu")
    assert backend_of(h @ gpu.asarray(POINTS[:, 0])) is gpu
    assert relative_error(entries(h), MATRIX) < 1e-2


def test_the_default_pc_moves_as_many_bytes_at_any_size(counts, options, monkeypatch):
    """This PETSc has no CUDA, so its Vecs pretend: their entries pass as a device's would, with no copy."""
    monkeypatch.setattr(petsc_vectors, "_shares_device", lambda vec, backend: backend.name == "gpu")
    monkeypatch.setattr(petsc_vectors, "_device_view", lambda vec, backend, mode: DeviceArray(view(vec, mode)))
    options["pc_h2_device"], found, products = "gpu", [], []

    def view(vec, mode):
        return vec.array_r if mode == "r" else vec.array

    class Measured(petsc_h2.PC):
        def apply(self, pc, x, y):
            counts.reset()
            super().apply(pc, x, y)
            found[-1].append(counts.bytes)

    for n in (300, 1200):
        points = cloud(n)
        sparse = 1e-2 * (graph_laplacian(points) + sp.eye_array(n))
        matrix, ksp = covariance(points, 0.1) + sparse, PETSc.KSP().create()
        ksp.setOperators(mat := shell(operator := Counted(matrix), points), aij(sparse))
        ksp.setType("cg")
        ksp.setTolerances(1e-4)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(Measured())
        x, b = mat.createVecs()
        b.array[:] = np.sin(9 * points[:, 0])
        found.append([])
        ksp.solve(b, x)
        assert np.allclose(matrix @ x.array, b.array, atol=0.01)
        products.append(operator.products)
    # The first application of a solve may factor. The others move a flag, and four dot products for each product.
    assert all(0 < max(moved[1:]) <= 1 + 4 * 8 * count for moved, count in zip(found, products, strict=True))
