"""The HDF5 file of a matrix. It does not depend on the count of ranks; docs/files.md describes it."""

from __future__ import annotations

import io
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from petsc_h2.backend.base import Backend
from petsc_h2.backend.blocks import Blocks
from petsc_h2.backend.compiled import CPU
from petsc_h2.matrix.composite import Composite
from petsc_h2.matrix.format import Basis, Hierarchy, both
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.tree.cluster import ClusterTree
from petsc_h2.tree.partition import Partition
from petsc_h2.tree.team import Team

FORMAT, VERSION = "petsc-h2 matrix", 1
_SIDES = ("rows", "columns")
_CHUNK = 4096


def save(path: Path, matrix: Composite, report: dict[str, Any]) -> None:
    """Rank 0 writes the ranks' shares, one at a time, to a file that replaces `path` once it is whole. Collective."""
    tree, team = matrix.tree, matrix.tree.team
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    with ExitStack() as cleanup:
        with _writing(team, path):
            if team.rank == 0:
                import h5py

                cleanup.callback(draft.unlink, missing_ok=True)
                stream = cleanup.enter_context(_DeferringFile(draft, "w+"))
                file = h5py.File(stream, "w", libver=("v110", "v110"))  # this version checksums its metadata
                cleanup.callback(_close_quietly, file)
                eta = matrix.partition.eta
                file.attrs.update(format=np.bytes_(FORMAT), version=VERSION, n=tree.n, depth=tree.depth)
                file.attrs.update(symmetric=int(matrix.hierarchy.symmetric), eta=np.inf if eta is None else eta)
                stored = {name: np.bytes_(value) if isinstance(value, str) else value for name, value in report.items()}
                file.create_group("report").attrs.update({k: v for k, v in stored.items() if v is not None})
                for depth, (lower, upper) in enumerate(tree.boxes):
                    _append(file, f"level{depth}/boxes", np.stack([lower, upper]))
                for depth, pairs in enumerate(matrix.partition.all_pairs):
                    _append(file, f"level{depth}/pairs", pairs)
        for rank in range(team.size):
            share = team.pass_to_first(rank, dict(_shares(matrix)) if rank == team.rank else None)
            with _writing(team, path):
                for name, values in (share or {}).items():
                    _append(file, name, values)
        with _writing(team, path):
            if team.rank == 0:
                file.close()
                if stream.failure is not None:
                    raise stream.failure
                os.fsync(stream.fileno())
                os.replace(draft, path)


def load(path: Path, team: Team, local_size: int | None, backend: Backend = CPU) -> tuple[Composite, dict[str, Any]]:
    """Every rank reads its own share. Collective."""
    with ExitStack() as cleanup:
        with _reading(team, path):
            import h5py

            file = cleanup.enter_context(h5py.File(cleanup.enter_context(open(path, "rb")), "r"))
            _check_format(file, path)
            n, depth, eta = int(file.attrs["n"]), int(file.attrs["depth"]), float(file.attrs["eta"])
            symmetric = bool(file.attrs["symmetric"])
            report = {name: _plain(value) for name, value in file["report"].attrs.items()}
            boxes = [file[f"level{i}/boxes"][:].reshape(2, 1 << i, -1) for i in range(depth + 1)]
            pairs = [file[f"level{i}/pairs"][:].reshape(-1, 2) for i in range(depth + 2)]
            has_sparse = "sparse" in file
        size = n // team.size + (team.rank < n % team.size) if local_size is None else local_size
        if (total := team.sum(size)) != n:
            raise ValueError(
                f"local_size adds up to {total} over the ranks, but {path} has {n} rows; correct it or omit it"
            )

        def read(name: str, count: int) -> np.ndarray:
            """The ranks' shares follow each other."""
            bounds = team.bounds(count)
            with _reading(team, path):
                if file[name].shape != (bounds[-1],):
                    raise KeyError(f"{name} has the wrong length")
                return file[name][bounds[team.rank] : bounds[team.rank + 1]]

        def fill(name: str, blocks: Blocks) -> None:
            blocks.data[:] = Blocks.from_flat(blocks.rows, blocks.cols, read(name, blocks.data.size)).on(backend).data

        tree = ClusterTree(team, size, depth, backend)
        tree.boxes += [(lower, upper) for lower, upper in boxes]
        tree.adopt(read("order", tree.local_size))
        partition = Partition(tree, None if np.isinf(eta) else eta, pairs)

        def basis(side: int) -> Basis:
            levels = enumerate(partition.levels[:-1])
            return Basis.zeros(partition, [read(f"level{i}/{_SIDES[side]}/ranks", level.owned) for i, level in levels])

        hierarchy = Hierarchy.zeros(partition, both(symmetric, basis))
        for name, blocks in _named_blocks(hierarchy):
            fill(name, blocks)
        sparse = None
        if has_sparse:
            counts = read("sparse/counts", tree.local_size)
            entries = (read(f"sparse/{name}", int(counts.sum())) for name in ("columns", "values"))
            sparse = SparseTerm(tree, np.repeat(tree.positions, counts), *entries)
        return Composite(hierarchy, sparse), report


def _named_blocks(hierarchy: Hierarchy) -> Iterator[tuple[str, Blocks]]:
    yield "diagonal", hierarchy.diagonal
    for side in hierarchy.sides:
        for kind, lists in (("transfers", hierarchy.bases[side].transfers), ("couplings", hierarchy.couplings[side])):
            yield from ((f"level{depth}/{_SIDES[side]}/{kind}", blocks) for depth, blocks in enumerate(lists))


def _shares(matrix: Composite) -> Iterator[tuple[str, np.ndarray]]:
    tree = matrix.tree
    yield "order", tree.user_rows
    for name, blocks in _named_blocks(matrix.hierarchy):
        yield name, blocks.on(CPU).flat()
        if name.endswith("transfers"):
            yield name.replace("transfers", "ranks"), blocks.rows
    if matrix.sparse:
        rows, columns, values = matrix.sparse.entries()
        yield "sparse/counts", np.bincount(rows - tree.bounds[tree.team.rank], minlength=tree.local_size)
        yield from (("sparse/columns", columns), ("sparse/values", values))


def _append(file: Any, name: str, values: np.ndarray) -> None:
    if name not in file:
        chunk = min(max(values.size, 64), _CHUNK)
        file.create_dataset(name, (0,), values.dtype, maxshape=(None,), chunks=(chunk,), fletcher32=True)
    dataset = file[name]
    start = len(dataset)
    dataset.resize((start + values.size,))
    dataset[start:] = values.ravel()


def _plain(value: Any) -> Any:
    if isinstance(value, bytes):
        return value.decode()
    return tuple(value.tolist()) if isinstance(value, np.ndarray) else value.item()


class _DeferringFile(io.FileIO):
    """Keeps the error of a full disk for later. HDF5 crashes the process if it meets one while it flushes."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


def _close_quietly(file: Any) -> None:
    """After a failure, whose error is the one to report."""
    with suppress(Exception):
        file.close()


class _Refused(ValueError):
    """A file that is sound, but not for us."""


def _check_format(file: Any, path: Path) -> None:
    found = file.attrs.get("format")
    if not isinstance(found, bytes) or found != FORMAT.encode():
        raise _Refused(f"{path} is an HDF5 file, but not a petsc-h2 matrix; load takes a file from H2Matrix.save")
    if (version := int(file.attrs["version"])) > VERSION:
        raise _Refused(f"{path} has format version {version}, newer than this release's {VERSION}; upgrade petsc-h2")


@contextmanager
def _writing(team: Team, path: Path) -> Iterator[None]:
    with team.agree():
        try:
            yield
        except (OSError, RuntimeError) as error:
            reason = getattr(error, "strerror", None) or error
            raise OSError(
                f"could not write {path}: {reason}; any earlier file is intact, so fix that and save again"
            ) from error


@contextmanager
def _reading(team: Team, path: Path) -> Iterator[None]:
    with team.agree():
        try:
            yield
        except _Refused as error:
            raise ValueError(str(error)) from None
        except (FileNotFoundError, PermissionError, IsADirectoryError):
            raise
        except (OSError, KeyError, ValueError, RuntimeError) as error:
            raise ValueError(
                f"{path} is truncated, damaged, or not a petsc-h2 matrix ({error}); copy or save it again"
            ) from error
