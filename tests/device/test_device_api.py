"""From products to solves on a device, against the CPU and dense algebra."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist

import petsc_h2
from own_loop import Problem
from petsc_h2.api.petsc_vectors import read_vec, write_vec
from petsc_h2.backend import devices
from petsc_h2.backend.devices import backend_named, backend_of, to_host
from petsc_h2.factor import plan
from support import (
    COMM,
    WORLD,
    Counted,
    cloud,
    covariance,
    dense,
    entries,
    graph_laplacian,
    mine,
    relative_error,
    whole,
)

N = 300
POINTS = cloud(N)
MATRIX = covariance(POINTS)


def on_device(gpu, matrix):
    def apply(x):
        assert backend_of(x) is gpu
        return gpu.asarray(Counted(matrix)(to_host(x)))

    return apply


def compress(operator, **settings):
    return petsc_h2.compress(operator, POINTS[mine(N)], comm=COMM, **{"rtol": 1e-2, "leafsize": 12} | settings)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "settings",
    [{"method": name} for name in ("auto", "lowrank", "hybrid", "peeling")]
    + [{"admissibility": "strong", "method": "sketch"}, {"eta": 0.9}, {"rtol": 1e-10}],
    ids=str,
)
@pytest.mark.slow
def test_a_build_is_that_of_the_cpu(gpu, settings):
    found, expected = compress(on_device(gpu, MATRIX), device="gpu", **settings), compress(Counted(MATRIX), **settings)
    assert found.report.products == expected.report.products
    assert relative_error(entries(found), entries(expected)) < 1e-7


@pytest.mark.mpi
@pytest.mark.slow
def test_every_kind_of_operator_and_source(gpu, tmp_path):
    rows, skew, laplacian = mine(N), MATRIX * POINTS[:, 0], graph_laplacian(POINTS)
    first = compress(MATRIX[rows], device="gpu")
    first.save(path := WORLD.bcast(tmp_path) / "matrix.h5")
    settings = {"comm": COMM, "device": "gpu"}
    for h, truth in [
        (first, MATRIX),
        (compress(gpu.asarray(skew[rows]), transpose=True, device="gpu"), skew),
        (compress(2 * MATRIX[rows], previous=first, precondition=(laplacian + sp.eye_array(N))[rows]), 2 * MATRIX),
        (petsc_h2.from_kernel(lambda x, y: np.exp(-cdist(x, y) / 0.3), POINTS[rows], leafsize=12, **settings), MATRIX),
        (petsc_h2.from_sparse(laplacian[rows], POINTS[rows], **settings), laplacian.toarray()),
        (petsc_h2.load(path, local_size=len(POINTS[rows]), **settings), MATRIX),
        (first.update(POINTS[rows]).diagonal_scale(POINTS[rows, 0]), POINTS[:, :1] * (MATRIX + POINTS @ POINTS.T)),
        (petsc_h2.inverse(first.shift(50.0), rtol=1e-3), np.linalg.inv(MATRIX + 50 * np.eye(N))),
    ]:
        assert backend_of(h @ gpu.asarray(np.ones(len(POINTS[rows])))) is gpu
        assert relative_error(entries(h), truth) < 1e-2
    assert np.allclose(first.diagonal(), np.diag(entries(first))[rows])
    with pytest.raises(ValueError, match="one matrix is on the CPU and one on the GPU"):
        first + compress(MATRIX[rows])


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore:.* pivots were lifted")
@pytest.mark.parametrize("kind", ["sparse", "penalty", "lifted", "strong", "single"])
def test_the_factor_is_that_of_the_cpu(gpu, monkeypatch, kind):
    monkeypatch.setattr(plan, "WIDE_FRONT", 20)
    shift = {"lifted": -0.5, "penalty": 1 + 1e20 * (POINTS[:, 0] < 0.1)}.get(kind, 1.0)
    sparse = sp.diags_array(shift * np.ones(N), format="csr") + (kind == "sparse") * graph_laplacian(POINTS)
    found, expected = (
        (compress(MATRIX[mine(N)], device=device, eta=0.9 if kind == "strong" else None) + sparse[mine(N)]).factor(
            1e-9, precision="single" if kind == "single" else "double", lift=kind == "lifted"
        )
        for device in ("gpu", "cpu")
    )
    root, inverse = dense(found.sqrt, N), dense(lambda b: to_host(found.solve(gpu.asarray(b))), N)
    assert (found.report.lifted > 0) == (kind == "lifted")
    assert found.logdet() == pytest.approx(expected.logdet())
    assert relative_error(inverse, dense(expected.solve, N)) < 1e-5
    assert relative_error(dense(found.inv_sqrt, N).T @ root, np.eye(N)) < 1e-5


@pytest.mark.mpi
def test_a_missing_device_is_an_error_on_all_ranks_before_any_product(counts, monkeypatch):
    if WORLD.rank == 0:
        monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(RuntimeError, match="CuPy cannot be imported"):
        compress(operator := Counted(MATRIX), device="gpu")
    assert operator.products == 0


def test_a_cuda_vec_passes_through_dlpack(counts):
    class CudaVec:
        """It has no `array`, which would copy it to the host."""

        def __init__(self):
            self.entries, self.modes = np.arange(4.0), []

        def __dlpack_device__(self):
            return 2, 0

        def toDLPack(self, mode):
            self.modes.append(mode)
            return SimpleNamespace(array=self.entries)

    source, target = CudaVec(), CudaVec()
    write_vec(target, 2 * read_vec(source, backend_named("gpu")))
    assert (source.modes, target.modes, counts.transfers) == (["r"], ["w"], 0)
    assert target.entries.tolist() == [0, 2, 4, 6]


class Foreign:
    """Like a CUDA array of PyTorch or JAX. The stand-in's `from_dlpack` reads its `array`."""

    __cuda_array_interface__ = None

    def __init__(self, array):
        self.array = array

    def __dlpack_device__(self):
        return 2, 0

    def __array_namespace__(self):
        return SimpleNamespace(from_dlpack=lambda result: Foreign(result._hidden))


def test_the_arrays_of_other_libraries_stay_on_the_device(counts):
    h = compress(lambda x: Foreign(MATRIX @ x._hidden), device="gpu").shift(1.0)
    solve, x = h.factor().solve, Foreign(POINTS[:, 0].astype(np.float32))
    solve(h @ x)
    counts.reset()
    back = solve(h @ x)
    assert (type(back), counts.transfers) == (Foreign, 0)
    assert np.allclose(back.array, x.array)


def test_a_cuda_array_that_is_not_cupys_needs_no_cupy(monkeypatch):
    class Readable(Foreign):
        def __array__(self, dtype=None, copy=None):
            return self.array

    monkeypatch.setitem(sys.modules, "cupy", None)
    h = compress(lambda x: Readable(MATRIX @ x))
    assert relative_error(entries(h), MATRIX) < 1e-2


@pytest.mark.parametrize("readable", [True, False])
def test_a_cuda_array_that_cupy_refuses_passes_through_the_host_or_is_explained(counts, monkeypatch, readable):
    class Guarded(Foreign):
        def __array__(self, dtype=None, copy=None):
            if not readable:
                raise TypeError("use Tensor.cpu()")
            return self.array

    def refuse(array):
        raise BufferError("it requires a gradient")

    monkeypatch.setattr(sys.modules["cupy"], "from_dlpack", refuse)
    h, x = compress(MATRIX), POINTS[:, 0]
    if readable:
        assert np.array_equal(h @ Guarded(x), h @ x)
    else:
        with pytest.raises(TypeError, match=r"Guarded .*requires a gradient.*copy it to the host"):
            h @ Guarded(x)


@pytest.mark.parametrize(("library", "handle"), [("cuBLAS", "cublas_handle"), ("cuSOLVER", "cusolver_handle")])
def test_a_missing_library_is_named_before_any_product(counts, monkeypatch, library, handle):
    monkeypatch.delattr(sys.modules["cupy"].cuda.Device(), handle)
    devices._require_libraries.cache_clear()
    with pytest.raises(RuntimeError, match=rf"cannot use {library}.*gpu-cuda13"):
        compress(operator := Counted(MATRIX), device="gpu")
    assert operator.products == 0


def test_the_solver_and_its_state_on_a_device(gpu, tmp_path):
    problem, path = Problem(12), WORLD.bcast(tmp_path) / "state"
    (matrix, penalty), rows = problem.hessian(), mine(problem.n)
    on_device = gpu.asarray(np.ascontiguousarray(matrix[rows]))

    def hessian(block):
        assert isinstance(block, gpu.xp.ndarray)
        return on_device @ gpu.asarray(whole(to_host(block)))

    solver, b = problem.solver(device="gpu"), problem.rhs()
    x = solver.solve(hessian, gpu.asarray(b[rows]), penalty[rows])
    assert isinstance(x, gpu.xp.ndarray)
    assert np.linalg.norm(matrix @ whole(to_host(x)) - b) <= 1e-6 * np.linalg.norm(b)
    assert abs(solver.report.products - problem.products(problem.solver())) <= 2
    solver.save(path)
    again = petsc_h2.HessianSolver.load(path, comm=COMM, local_size=len(b[rows]))
    for each in (solver, again):
        each.solve(hessian, problem.rhs(1)[rows], penalty[rows], radius=1e3, free=np.arange(problem.n)[rows] > 5)
    assert abs(again.report.products - solver.report.products) <= 1


@pytest.mark.mpi
def test_an_update_on_rows_that_are_on_the_device(gpu):
    h, rows = compress(MATRIX[mine(N)], device="gpu"), mine(N)
    left, right, u = POINTS[:, 0] < 0.3, POINTS[:, 1] < 0.3, np.sin(np.arange(N))
    mask, numbers = gpu.asarray(left[rows]), gpu.asarray(np.flatnonzero(right[rows]))
    updated = h.update(gpu.asarray(u[rows][left[rows]]), u[rows][right[rows]], rows=mask, cols=numbers)
    assert np.allclose(entries(updated), entries(h) + np.outer(u * left, u * right))


@pytest.mark.mpi
@pytest.mark.parametrize("how", ["within a budget", "from a solver"])
@pytest.mark.filterwarnings("ignore:the posterior stopped")
def test_a_posterior_from_an_operator_on_the_device(gpu, how):
    rows, prior = mine(N), sp.eye_array(N, format="csr") * (1e-3 if how == "within a budget" else 100)
    settings = {"device": "gpu", "max_products": 30}
    if how == "from a solver":
        settings = {"solver": petsc_h2.HessianSolver(POINTS[rows], device="gpu", comm=COMM)}
        settings["solver"].solve(on_device(gpu, MATRIX + prior), POINTS[rows, 0], prior[rows], rtol=0.1)
    misfit = on_device(gpu, MATRIX)
    post = petsc_h2.Laplace.from_operator(0.0, misfit, prior[rows], POINTS[rows], comm=COMM, **settings)
    ratios = whole(post.variance()) / np.diag(np.linalg.inv(MATRIX + prior))
    assert 0.95 < ratios.min() < ratios.max() < (1.05 if how == "from a solver" else np.inf)
    assert post.logdet() == pytest.approx(np.linalg.slogdet(MATRIX + prior)[1], abs=3 * post.report.logdet_error)
    assert post.variance_of(prior[rows][:, :2]) == pytest.approx(whole(post.variance())[:2] * prior[0, 0] ** 2)
