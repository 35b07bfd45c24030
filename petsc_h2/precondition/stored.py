"""The file of all that a solver has learned, as snapshots. docs/files.md describes it.

Arrays are in tree order, so the file depends on neither the count of ranks nor the user's numbering.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from petsc_h2.backend.base import Array, Backend
from petsc_h2.backend.devices import to_host
from petsc_h2.matrix import files
from petsc_h2.matrix.composite import Composite
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.matrix.storage import Format, Opened, append, opened, write
from petsc_h2.model.fields import point_keys
from petsc_h2.model.snapshot import Common, Keyed, Snapshot
from petsc_h2.parallel.communicator import Communicator
from petsc_h2.tree.cluster import ClusterTree
from petsc_h2.tree.partition import Partition

FORMAT = Format(
    "petsc-h2 solver state", 2, "it must come from HessianSolver.save, -pc_h2_state or the optimizer's state"
)
# Two programs may round one point differently. It is the same point if it is in the same cell of a grid this much finer
# than the domain. The offset keeps the round numbers of regular meshes away from the edges of the cells.
_CELL, _OFFSET = 2.0**-26, 0.318309886


def exists(path: Any, communicator: Communicator) -> bool:
    """Whether a file is named, and is there. Collective."""
    return path is not None and communicator.any(Path(path).exists())


def save(path: Path, communicator: Communicator, snapshot: Snapshot) -> None:
    """Write a snapshot, and replace any earlier file only once this one is whole. Collective."""
    leaves: dict[str, Any] = {}
    outline = _outline(snapshot, "", leaves)

    def header(file: Any) -> None:
        append(file, "outline", np.frombuffer(json.dumps(outline).encode(), np.uint8))
        for name, leaf in leaves.items():
            if isinstance(leaf, Common):
                append(file, name, leaf.array)
            elif isinstance(leaf, Composite):
                files.write_header(file.create_group(name), leaf)

    def shares() -> Iterator[tuple[str, np.ndarray]]:
        for name, leaf in leaves.items():
            if isinstance(leaf, Composite):
                yield from ((f"{name}/{part}", values) for part, values in files.shares_of(leaf))
            elif isinstance(leaf, SparseTerm):
                yield from ((f"{name}/{part}", values) for part, values in files.sparse_shares(leaf))
            elif isinstance(leaf, Keyed):
                yield from ((f"{name}/{part}", values) for part, values in leaf._asdict().items())
            elif not isinstance(leaf, Common):
                yield name, np.ascontiguousarray(to_host(leaf))

    write(path, communicator, FORMAT, header, shares)


def read_outline(path: Path, communicator: Communicator) -> Snapshot:
    """The numbers and words of the file, with no array read. Collective."""
    with opened(path, communicator, FORMAT) as source, source.reading():
        return json.loads(source.file["outline"][:].tobytes())


def read(path: Path, tree: ClusterTree, part: str) -> Any:
    """One top-level part of the snapshot, with its arrays on the host, for this rank's positions. Collective."""
    outline = read_outline(path, tree.communicator)
    if (outline["n"], outline["depth"]) != (tree.n, tree.depth):
        raise other_unknowns(path, f"{outline['n']} unknowns on {outline['depth']} levels")
    with opened(path, tree.communicator, FORMAT) as source:
        return _filled(outline[part], f"/{part}", source, tree)


def partition_of(
    path: Path, communicator: Communicator, rows: int, points: np.ndarray | None, backend: Backend
) -> tuple[Partition, np.ndarray]:
    """The file's own weak partition on the `remembered_points`, and those points in its order. Collective."""
    outline = read_outline(path, communicator)
    points = remembered_points(path, communicator, rows, points)
    tree = ClusterTree.of_points(communicator, points, -(-outline["n"] >> outline["depth"]), backend)
    return Partition(tree), tree.from_user(points)


def remembered_points(path: Path, communicator: Communicator, rows: int, points: np.ndarray | None) -> np.ndarray:
    """The file's points for this rank's `rows` in the user's order, which give the file's tree again. Collective.

    Given `points` are matched by position, so the unknowns may have new numbers. With None, rows keep their numbers.
    """
    outline = read_outline(path, communicator)
    if outline["n"] != communicator.sum(rows):
        raise other_unknowns(path, f"{outline['n']} unknowns, and there are now {communicator.sum(rows)}")
    tree = ClusterTree(communicator, rows, outline["depth"])
    stored = read(path, tree, "points")
    if points is None:
        tree.adopt(read(path, tree, "order"))
        return tree.to_user(stored)
    if points.shape[1] == stored.shape[1]:
        cell = _CELL * (communicator.max(np.abs(stored).max(initial=0.0)) or 1.0)
        for rounded in (lambda x: x, lambda x: np.floor(x / cell + _OFFSET)):
            known, wanted = point_keys(rounded(stored)), point_keys(rounded(points))
            columns = [Keyed(known, column).at(communicator, wanted) for column in stored.T]
            if found := [column for column in columns if column is not None]:
                return np.column_stack(found)
    raise other_unknowns(path, "unknowns at other points")


def other_unknowns(path: Path, found: str) -> ValueError:
    return ValueError(
        f"{path} is the state of another problem, with {found}; give the points that it was "
        "made with, or remove it, or name another file"
    )


def _outline(item: Any, name: str, leaves: dict[str, Any]) -> Any:
    """The item as JSON takes it. Its arrays and matrices go into `leaves`, and a note of their kind stands for each."""
    if isinstance(item, dict):
        return {key: _outline(value, f"{name}/{key}", leaves) for key, value in item.items()}
    if isinstance(item, np.generic):
        return item.item()
    if item is None or isinstance(item, int | float | str | list):
        return item
    leaves[name] = item
    kinds = {Common: "common", Keyed: "keyed", Composite: "matrix", SparseTerm: "sparse"}
    kind = kinds.get(type(item), "rows")
    return {
        "stored as": kind,
        "shape": item.shape[1:] if kind == "rows" else item.array.shape if kind == "common" else (),
    }


def _filled(item: Any, name: str, source: Opened, tree: ClusterTree) -> Array:
    """The inverse of `_outline`."""
    if not isinstance(item, dict):
        return item
    match item.get("stored as"):
        case "rows":
            shape = (tree.local_size, *item["shape"])
            return source.share(name, int(np.prod(shape))).reshape(shape)
        case "common":
            with source.reading():
                return source.file[name][:].reshape(item["shape"])
        case "keyed":
            with source.reading():
                total = len(source.file[f"{name}/keys"])
            count = files.rows_to_read(Path(name), tree.communicator, total, None)
            return Keyed(*(source.share(f"{name}/{part}", count) for part in Keyed._fields))
        case "matrix":
            return files.read_matrix(source, tree, f"{name}/")
        case "sparse":
            return files.read_sparse(source, tree, f"{name}/")
    return {key: _filled(value, f"{name}/{key}", source, tree) for key, value in item.items()}
