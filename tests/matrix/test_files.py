import os
import pickle
import resource
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import petsc_h2
from petsc_h2.matrix import files, storage
from petsc_h2.parallel import communicator
from random_matrices import random_matrix
from support import WORLD, cloud, compress, covariance, entries, graph_laplacian, mine, run_python, whole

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
    h = petsc_h2.load(Path(__file__).parents[1] / "data" / "version1.h5")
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
        (lambda path: rewrite(path, version=3), ValueError, "version 3, newer"),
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


def test_saving_through_a_link_writes_its_target_and_keeps_its_permissions(path):
    h, link, scratch = random_matrix(40, 2, 8, None), path.with_name("link"), path.with_name("scratch")
    scratch.mkdir()
    path.symlink_to("link")
    link.symlink_to(target := scratch / ("long" * 60))
    h.save(path)  # the target does not exist yet
    target.chmod(0o640)
    (3 * h).save(path)
    assert (path.is_symlink(), link.is_symlink()) == (True, True)
    assert np.allclose(entries(load(target, 40)), 3 * entries(h))
    assert (target.stat().st_mode & 0o777, os.listdir(scratch)) == (0o640, [target.name])


def test_checkpoints_are_written_through_links(tmp_path):
    points = cloud(40)
    for name in ("sketch", "chains"):
        (tmp_path / name).symlink_to(f"{name}.kept")
    h = compress(covariance(points), points, checkpoint=tmp_path / "sketch")
    petsc_h2.mcmc(petsc_h2.Laplace(0.0, h), lambda m: m @ (h @ m) / 2, 2, warmup=0, checkpoint=tmp_path / "chains")
    for name in ("sketch", "chains"):
        assert (tmp_path / name).is_symlink()
        assert (tmp_path / f"{name}.kept").stat().st_size


@pytest.mark.parametrize("make", [os.mkfifo, Path.mkdir, lambda path: path.symlink_to(path.name)])
def test_only_a_plain_file_is_replaced(path, make):
    make(path)
    before = path.lstat()
    with pytest.raises(OSError, match="could not write"):
        random_matrix(40, 2, 8, None).save(path)
    assert (path.lstat().st_ino, os.listdir(path.parent)) == (before.st_ino, [path.name])


class ShortCounts(MPI.Intracomm):
    """An MPI with no large counts, in miniature."""

    LIMIT = 2000

    def fitting(self, message):
        assert (message.nbytes if isinstance(message, np.ndarray) else len(pickle.dumps(message))) <= 1.1 * self.LIMIT
        return message

    def send(self, item, *args, **kwargs):
        return super().send(self.fitting(item), *args, **kwargs)

    def allgather(self, item):
        return self.fitting(super().allgather(item))

    def Isend(self, buffer, *args, **kwargs):
        return super().Isend(self.fitting(buffer), *args, **kwargs)

    def Allreduce(self, source, buffer, operation):
        return super().Allreduce(source, self.fitting(buffer), operation)


@pytest.mark.mpi
def test_no_message_exceeds_what_an_mpi_can_count(path, monkeypatch):
    points, ours = cloud(100), communicator.communicator_of(WORLD)
    monkeypatch.setattr(ours, "_comm", ShortCounts(ours.comm))
    monkeypatch.setattr(communicator, "_MESSAGE_BYTES", ShortCounts.LIMIT)
    rows, sketch = mine(100), path.with_name("sketch")
    petsc_h2.compress(covariance(points)[rows], points[rows], rtol=1e-10, comm=WORLD, checkpoint=sketch).save(path)
    assert np.allclose(entries(load(path, 100)), covariance(points))


@pytest.mark.mpi
def test_a_rank_that_cannot_make_its_share_fails_the_save_on_all(path, monkeypatch):
    def too_large(matrix):
        raise MemoryError

    h = random_matrix(40, 2, 8, None)
    if WORLD.rank == WORLD.size - 1:
        monkeypatch.setattr(files, "shares_of", too_large)
    with pytest.raises(MemoryError):
        h.save(path)


def test_a_save_removes_the_drafts_of_killed_writers_and_no_other(tmp_path):
    path, kind = tmp_path / "run[1].h5", storage.Format("test", 1, "")
    killed = (
        "import os, pathlib, sys; from petsc_h2.matrix import storage; from petsc_h2.parallel.communicator import ALONE"
        "\nstorage.write(pathlib.Path(sys.argv[1]), ALONE, storage.Format('test', 1, ''), lambda _: os._exit(9), list)"
    )
    assert run_python("-c", killed, path)[0] == 9
    (abandoned,) = tmp_path.iterdir()
    (users := tmp_path / ".run[1].h5.notes.part").touch()

    def save_meanwhile(file):
        assert not abandoned.exists()
        storage.write(path, communicator.ALONE, kind, lambda file: None, list)
        file.attrs["last"] = 1

    storage.write(path, communicator.ALONE, kind, save_meanwhile, list)
    assert set(tmp_path.iterdir()) == {path, users}
    with h5py.File(path) as file:
        assert file.attrs["last"] == 1


@pytest.mark.mpi
def test_a_save_on_any_ranks_removes_an_abandoned_draft(path):
    if WORLD.rank == 0:
        path.with_name(f".{path.name}.0123456789ab.part").touch()
    compress(np.eye(20), cloud(20)).save(path)
    assert list(path.parent.iterdir()) == [path]
