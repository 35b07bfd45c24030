"""Strong admissibility, from the products to the factor."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.fft import irfft2, rfft2
from scipy.spatial.distance import cdist

import petsc_h2
from petsc_h2.compression import growth
from petsc_h2.compression.fit import fit
from petsc_h2.compression.sampler import Sampler
from petsc_h2.factor import plan
from petsc_h2.tree.partition import CONTACT
from random_matrices import random_hierarchy, written_out
from support import WORLD, cloud, compress, covariance, dense, entries, graph_laplacian, mine, norm2, relative_error


def kernel_matrix(points, **settings):
    return petsc_h2.from_kernel(
        lambda x, y: np.exp(-cdist(x, y) / 0.2), points[mine(len(points))], comm=WORLD, **settings
    )


def check_factor(h, rtol):
    n, factor = h.shape[0], h.factor(rtol)
    root = dense(factor.sqrt, n)
    assert factor.report.lifted == 0
    assert norm2(root @ root.T - entries(h)) <= rtol * h.report.norm + 1e-11
    assert norm2(dense(factor.solve, n) @ root @ root.T - np.eye(n)) < 1e-9
    assert norm2(root.T @ dense(factor.inv_sqrt, n) - np.eye(n)) < 1e-9
    assert factor.logdet() == pytest.approx(2 * np.linalg.slogdet(root)[1], abs=1e-8)
    return factor


@pytest.mark.mpi
@pytest.mark.parametrize(("dim", "symmetric"), [(2, True), (2, False), (3, True)])
def test_a_strong_fit_recovers_a_matrix_of_its_own_form(dim, symmetric):
    truth = random_hierarchy(500, dim, 8, CONTACT, symmetric, ranks=(1, 2))
    matrix, rows = written_out(truth), truth.partition.tree.positions
    omega = np.random.default_rng(0).standard_normal((500, 400))
    images = [(each @ omega)[rows] for each in (matrix, matrix.T)[: len(truth.sides)]]
    assert not truth.partition.weak
    assert (
        relative_error(written_out(fit(truth.partition, omega[rows], images, 1e-9).telescope.hierarchy), matrix) < 1e-9
    )


@pytest.mark.slow
@pytest.mark.mpi
def test_strong_sampling_meets_the_tolerance_and_its_matrix_takes_all_operations(tmp_path):
    points = cloud(1200)
    matrix = covariance(points, 0.1)
    h = compress(matrix, points, rtol=1e-3, admissibility="strong", leafsize=16, method="sketch")
    assert (h.report.method, h.report.converged) == ("strong", True)
    assert relative_error(fitted := entries(h), matrix) <= 1e-3

    h.save(path := WORLD.bcast(tmp_path) / "strong.h5")
    loaded = petsc_h2.load(path, comm=WORLD, local_size=len(points[mine(1200)]))
    assert np.allclose(entries(loaded), fitted, rtol=0, atol=1e-12)
    check_factor(loaded.shift(1.0), 1e-4)
    other = kernel_matrix(points, eta=1.3, leafsize=16, rtol=1e-3)  # neither partition refines the other
    assert relative_error(entries(loaded + other), fitted + entries(other)) < 1e-11
    assert relative_error(entries(h.recompress(1e-2)), fitted) <= 1e-2


@pytest.mark.slow
def test_products_stop_growing_with_the_mesh_once_auto_turns_to_strong(monkeypatch):
    monkeypatch.setattr(growth, "_STRONG_COLUMNS", 96)  # so that a small problem shows it

    def products(side, **settings):
        lags = np.abs(np.fft.fftfreq(2 * side, 0.5 / side))
        symbol = rfft2(np.exp(-np.hypot(lags[:, None], lags) / 4))

        def blur(x):
            padded = irfft2(symbol * rfft2(x.T.reshape(-1, side, side), (2 * side, 2 * side)))
            return padded[:, :side, :side].reshape(-1, side * side).T

        points = np.indices((side, side)).reshape(2, -1).T
        report = petsc_h2.compress(blur, points, rtol=3e-2, leafsize=32, **settings).report
        assert report.converged
        return report.products, report.method

    small, (large, method), (weak, _) = products(64), products(128), products(128, admissibility="weak")
    assert (small[1], method) == ("sketch", "strong")
    assert large < 1.6 * small[0] < 0.8 * weak


@pytest.mark.parametrize("roomy_columns", [0, 100, np.inf])
def test_auto_makes_no_losing_strong_fit_that_memory_cannot_hold(monkeypatch, roomy_columns):
    widths = []

    def spy(partition, omega, *rest):
        widths.extend([] if partition.weak else [omega.shape[1]])
        return fit(partition, omega, *rest)

    monkeypatch.setattr(growth, "fit", spy)
    monkeypatch.setattr(growth, "_STRONG_COLUMNS", 32)
    monkeypatch.setattr(growth, "_STRONG_DEPTH", 0)
    monkeypatch.setattr(Sampler, "can_fit_near_blocks", lambda _, columns: columns <= roomy_columns)
    points = cloud(600)
    assert petsc_h2.compress(covariance(points), points, rtol=1e-4, leafsize=4, method="sketch").report.converged
    assert bool(widths) == (roomy_columns > 0)
    assert (max(widths, default=0) > 100) == (roomy_columns > 100)


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("wide", [0, 24, 10**6], ids=["near blocks kept", "kept from some level", "never kept"])
@pytest.mark.parametrize("rtol", [1e-3, 1e-9])
def test_the_factor_is_within_its_tolerance(monkeypatch, wide, rtol):
    monkeypatch.setattr(plan, "WIDE_FRONT", wide)
    h = kernel_matrix(cloud(700), leafsize=12, rtol=1e-3).shift(0.5)
    stages = len(check_factor(h, rtol)._sweeps._stages)
    assert (stages > 7) == (wide < 10**6)


@pytest.mark.mpi
def test_a_sparse_term_stays_exact_beside_a_strong_partition():
    points = cloud(700)
    sparse = 1e4 * graph_laplacian(points) + sp.eye_array(700)
    check_factor(kernel_matrix(points, leafsize=12, rtol=1e-3) + sparse[mine(700)], 1e-4)


@given(n=st.integers(1, 200), dim=st.integers(1, 3), leafsize=st.integers(2, 30), wide=st.sampled_from([0, 16, 999]))
def test_the_factor_of_any_shape(n, dim, leafsize, wide):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan, "WIDE_FRONT", wide)
        check_factor(kernel_matrix(cloud(n, dim), leafsize=leafsize, rtol=1e-4).shift(1.0), 1e-5)


@pytest.mark.mpi
def test_a_strong_build_is_the_same_on_any_number_of_ranks():
    points = cloud(600)
    matrix, settings = covariance(points), {"rtol": 1e-2, "admissibility": "strong", "leafsize": 8, "method": "sketch"}
    alone = petsc_h2.compress(matrix, points, comm=MPI.COMM_SELF, **settings)
    assert relative_error(entries(compress(matrix, points, **settings)), alone @ np.eye(600)) < 1e-9
