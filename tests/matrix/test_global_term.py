"""A high global rank that is kept as its factors, against dense algebra."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import petsc_h2
from petsc_h2.compression import lowrank
from petsc_h2.matrix import global_term
from petsc_h2.parallel import memory
from support import WORLD, cloud, compress, entries, graph_laplacian, mine, whole

N, RANK = 200, 30
POINTS = cloud(N)
LEFT, RIGHT = np.random.default_rng(0).standard_normal((2, N, RANK))
MATRICES = {
    "definite": LEFT @ LEFT.T,
    "indefinite": (LEFT * np.resize([1, 1, -0.001], RANK)) @ LEFT.T,
    "skew": LEFT @ RIGHT.T,
}
SPARSE = graph_laplacian(POINTS)


@pytest.fixture
def conversions(monkeypatch):
    """Makes a small rank count as a high one, and gains an item whenever such a matrix takes its H² form."""
    calls, convert = [], global_term.outer_product
    monkeypatch.setattr(lowrank, "LEAST_RANK", RANK)
    monkeypatch.setattr(global_term, "outer_product", lambda *given: calls.append(None) or convert(*given))
    return calls


def built(kind):
    dense = MATRICES[kind]
    transpose = {"transpose": lambda x: (dense.T @ whole(x))[mine(N)]} if kind == "skew" else {}
    return compress(dense, POINTS, method="lowrank", rtol=1e-9, leafsize=16, **transpose)


def close(found, expected):
    return np.allclose(found, expected, rtol=0, atol=1e-8 * np.abs(expected).max())


@pytest.mark.mpi
@pytest.mark.parametrize("kind", MATRICES)
def test_products_scalings_and_files_need_no_h2_form(conversions, tmp_path, kind):
    h, dense, weights = built(kind), MATRICES[kind], 1 + POINTS[:, 0]
    assert h.nbytes == 8 * N * RANK * (1 + (kind == "skew"))
    total = (-2 * h + SPARSE[mine(N)]).diagonal_scale(weights[mine(N)], weights[mine(N)]).T
    expected = (weights[:, None] * (SPARSE - 2 * dense) * weights).T
    assert close(entries(total), expected)
    assert close(whole(total.diagonal()), np.diag(expected))
    assert close(entries(h.diagonal_scale(weights[mine(N)])), weights[:, None] * dense)
    total.save(path := WORLD.bcast(tmp_path) / "matrix.h5")
    assert close(petsc_h2.load(path, comm=MPI.COMM_SELF) @ np.eye(N), expected)
    assert petsc_h2.load(path, comm=WORLD).nbytes == total.nbytes
    assert not conversions


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["definite", "indefinite"])
def test_a_factor_beside_a_sparse_term_needs_none(conversions, kind):
    factor = (built(kind) + SPARSE[mine(N)]).shift(0.5).factor()
    dense, identity = MATRICES[kind] + SPARSE + 0.5 * np.eye(N), np.eye(N)[mine(N)]
    root, inverse_root = whole(factor.sqrt(identity)), whole(factor.inv_sqrt(identity))
    assert close(whole(factor.solve(identity)), np.linalg.inv(dense))
    assert close(root @ root.T, dense)
    assert close(root.T @ inverse_root, np.eye(N))
    assert factor.logdet() == pytest.approx(np.linalg.slogdet(dense).logabsdet, rel=1e-9)
    assert not conversions


@pytest.mark.mpi
@pytest.mark.parametrize(("kind", "shift", "lifted"), [("definite", 0, False), ("indefinite", 1e-3, True)])
def test_a_singular_sparse_term_or_an_indefinite_sum_is_factored_in_h2_form(conversions, kind, shift, lifted):
    sparse = SPARSE * (not lifted)
    factor = (built(kind) + sparse[mine(N)]).shift(shift).factor(lift=lifted)
    inverse = whole(factor.solve(np.eye(N)[mine(N)]))
    assert (len(conversions), factor.report.lifted > 0) == (1, lifted)
    assert np.linalg.eigvalsh(inverse)[0] > 0 if lifted else close(inverse, np.linalg.inv(MATRICES[kind] + sparse))


@pytest.mark.mpi
def test_other_operations_convert_once(conversions):
    h, dense = built("definite"), MATRICES["definite"]
    assert close(entries(h + h), 2 * dense)
    assert h.norm() == pytest.approx(np.linalg.norm(dense))
    assert h.orthogonalize().report.ranks == h.report.ranks
    assert len(conversions) == 1
    h = built("definite")
    for shift in (1, 2):
        variance = petsc_h2.Laplace(0.0, h.shift(shift)).variance()
        assert close(whole(variance), np.diag(np.linalg.inv(dense + shift * np.eye(N))))
    assert len(conversions) == 2


@pytest.mark.mpi
def test_the_h2_form_is_truncated_within_the_reported_error(conversions, tmp_path):
    dense = np.exp(-np.square(POINTS[:, None] - POINTS).sum(axis=2) / 0.1)
    compress(dense, POINTS, method="lowrank", rtol=1e-4, leafsize=16).save(path := WORLD.bcast(tmp_path) / "matrix.h5")
    h = petsc_h2.load(path, comm=WORLD, local_size=mine(N).stop - mine(N).start)
    converted = h.orthogonalize()
    assert len(conversions) == 1
    assert converted.report.ranks[0] < 0.8 * h.report.ranks[0]
    assert np.linalg.norm(entries(converted) - dense, 2) <= h.report.error * h.report.norm


@pytest.mark.mpi
def test_a_nearly_singular_sparse_term_costs_no_digits_of_a_well_conditioned_sum(conversions):
    modes = np.linalg.eigh(SPARSE.toarray())[1][:, :RANK]
    h = compress(modes @ modes.T, POINTS, method="lowrank", rtol=1e-12, leafsize=16) + SPARSE[mine(N)]
    inverse = whole(h.shift(1e-9).factor().solve(np.eye(N)[mine(N)]))
    assert np.abs(inverse @ (modes @ modes.T + SPARSE + 1e-9 * np.eye(N)) - np.eye(N)).max() < 1e-10


@pytest.mark.mpi
def test_a_result_that_is_symmetric_to_rounding_can_be_factored(conversions):
    weights = 1 + POINTS[:, 0]
    scaled = built("definite").diagonal_scale(left=weights[mine(N)]).diagonal_scale(right=weights[mine(N)])
    dense = weights[:, None] * MATRICES["definite"] * weights + np.eye(N)
    assert close(whole(scaled.shift(1).factor().solve(np.eye(N)[mine(N)])), np.linalg.inv(dense))


def test_only_a_global_term_takes_version_2(conversions, tmp_path):
    for version, matrix in ((2, built("definite")), (1, built("definite").recompress(1e-6))):
        matrix.save(tmp_path / "matrix.h5")
        with h5py.File(tmp_path / "matrix.h5") as file:
            assert file.attrs["version"] == version


def test_version_2_still_opens(conversions):
    """The file was written with this format's first code, from the matrix below. It must never be written again."""
    h = petsc_h2.load(Path(__file__).parents[1] / "data" / "version2.h5")
    x = (7 * np.arange(40) % 40) / 40
    assert close(h @ np.eye(40), np.outer(np.cos(x), 1 + x) + np.outer(x, x**2) + 2 * np.eye(40))
    assert (h.report.method, conversions) == ("lowrank", [])


@pytest.mark.mpi
def test_an_h2_form_that_cannot_fit_is_refused_on_every_rank_with_nothing_lost(conversions, monkeypatch):
    h = built("definite")
    with monkeypatch.context() as patch:
        if WORLD.rank == WORLD.size - 1:
            patch.setattr(memory, "_free_on_machine", lambda: 3.0 * 8 * N * RANK)
        with pytest.raises(MemoryError, match=r"global rank 30.*save it and load it on more machines"):
            h.recompress(1e-10)
        assert not conversions
        assert close(entries(h), MATRICES["definite"])
    assert close(entries(h.recompress(1e-10)), MATRICES["definite"])
