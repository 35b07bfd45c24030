import os
import resource
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import petsc_h2
from random_matrices import random_matrix
from support import WORLD, cloud, compress, covariance, entries, graph_laplacian, mine, whole

N = 300


@pytest.fixture
def path(tmp_path):
    return WORLD.bcast(tmp_path) / "matrix.h5"


def load(path, n=N):
    return petsc_h2.load(path, comm=WORLD, local_size=mine(n).stop - mine(n).start)


@pytest.mark.mpi
@pytest.mark.parametrize(("n", "eta", "symmetric"), [(5, None, True), (N, None, True), (N, 1.0, False)])
def test_a_file_opens_whole_on_any_number_of_ranks(path, n, eta, symmetric):
    h = random_matrix(n, 2, 8, eta, symmetric) + graph_laplacian(cloud(n))[mine(n)]
    h.save(path)
    expected, alone = entries(h), petsc_h2.load(path, comm=MPI.COMM_SELF)
    assert np.allclose(alone @ np.eye(n), expected, rtol=0, atol=1e-13)
    assert alone.report == h.report

    WORLD.barrier()
    if WORLD.rank == 0:
        alone.save(path)
    WORLD.barrier()
    assert np.allclose(entries(load(path, n) + h), 2 * expected, rtol=0, atol=1e-11)
    even = np.array_split(np.eye(n), WORLD.size)[WORLD.rank]
    assert np.allclose(whole(petsc_h2.load(path, comm=WORLD) @ even), expected, rtol=0, atol=1e-13)
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.mpi
def test_a_loaded_matrix_can_be_factored_and_updated(path):
    points = cloud(N)
    h = compress(covariance(points), points, rtol=1e-6).shift(1)
    h.save(path)
    assert load(path).factor().logdet() == pytest.approx(h.factor().logdet(), rel=1e-12)
    assert compress(covariance(points) + np.eye(N), points, previous=load(path)).report.products == 16


def test_version_1_still_opens():
    """The file was written by the first release, from the matrix below. It must never be written again."""
    h = petsc_h2.load(Path(__file__).parent / "data" / "version1.h5")
    x = (7 * np.arange(40) % 40) / 40
    expected = np.exp(-np.abs(x[:, None] - x)) * (1 + x) + 2 * np.eye(40)
    assert np.allclose(h @ np.eye(40), expected, rtol=0, atol=1e-9)
    assert (h.report.method, h.report.converged) == ("kernel", True)


def rewrite(path, **attributes):
    with h5py.File(path, "r+") as file:
        file.attrs.update(attributes)


def flip_a_bit(path):
    with h5py.File(path) as file:
        at = file["diagonal"].id.get_chunk_info(0).byte_offset
    data = bytearray(path.read_bytes())
    data[at + 20] ^= 1
    path.write_bytes(data)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("spoil", "error", "message"),
    [
        (lambda path: os.truncate(path, path.stat().st_size - 100), ValueError, "truncated"),
        (lambda path: path.write_text("1 2 3"), ValueError, "not a petsc-h2 matrix"),
        (lambda path: h5py.File(path, "w").close(), ValueError, "an HDF5 file, but not"),
        (lambda path: rewrite(path, version=2), ValueError, "version 2, newer"),
        (flip_a_bit, ValueError, "damaged"),
        (Path.unlink, FileNotFoundError, "matrix.h5"),
    ],
)
def test_a_bad_file(path, spoil, error, message):
    random_matrix(N, 2, 8, None).save(path)
    if WORLD.rank == 0:
        spoil(path)
    WORLD.barrier()
    with pytest.raises(error, match=message):
        load(path)


@pytest.mark.mpi
def test_a_failed_write_leaves_the_earlier_file(path):
    old, new = random_matrix(N, 2, 8, None), random_matrix(N, 2, 64, None)
    old.save(path)
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))  # as a full disk would
    try:
        with pytest.raises(OSError, match="could not write"):
            new.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert np.allclose(entries(load(path)), entries(old), rtol=0, atol=1e-13)
    assert os.listdir(path.parent) == [path.name]
    with pytest.raises(OSError, match="could not write"):
        new.save(path.parent / "nowhere" / "a.h5")
    with pytest.raises(ValueError, match="local_size adds up"):
        petsc_h2.load(path, comm=WORLD, local_size=7)
