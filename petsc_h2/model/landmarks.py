"""Points for the splines where the user gave none, from the graph of the sparse term.

It is de Silva and Tenenbaum's landmark multidimensional scaling. The distances are logarithms of the solutions of a
screened Laplace equation, by Varadhan's formula, since counts of edges would be too rough for splines.
"""

from __future__ import annotations

import numpy as np

from petsc_h2.backend.devices import to_host
from petsc_h2.factor.dissection import Dissection, Pattern
from petsc_h2.factor.frontal import FrontalFactor
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.model.fields import fields_of, graph_parts
from petsc_h2.model.known import Known
from petsc_h2.model.splines import FIELD_BITS
from petsc_h2.parallel.communicator import Communicator
from petsc_h2.tree.partition import Partition

_FLAT = 1e-6  # a thickness under this share of the length is rounding
_LANDMARKS = 16  # each costs a sparse solve; three axes need four, and the rest average out the graph's errors
_SCREENING = 0.01  # of a vertex's degree; a solution then falls by e over about five edges
_TRUE_AXIS = 0.3  # along the edges, a true axis varies at least this share of what the first does


def points_and_fields(known: Known) -> tuple[np.ndarray, np.ndarray]:
    """Where the splines take the unknowns to be, and their fields. Collective."""
    mesh = known.sparse.without_spokes()
    tree = known.partition.tree
    # A graph or the row numbers give mere positions in an ordering.
    is_only_an_order = not tree.communicator.any(not np.array_equal(known.points, tree.positions[:, None]))
    found = graph_points(known.partition, mesh) if is_only_an_order else None
    return found or (_in_own_axes(tree.communicator, known.points), fields_of(known.points, mesh))


def _in_own_axes(communicator: Communicator, points: np.ndarray) -> np.ndarray:
    """Points that lie on a slanted line or plane, in fewer coordinates. Each coordinate triples the splines."""
    count, *sums = communicator.sum(np.append(len(points), points.sum(axis=0)))
    centred = points - np.array(sums) / count
    moments = communicator.sum(centred.T @ centred)
    spreads, axes = np.linalg.eigh(moments)
    is_spread, is_used = (each > _FLAT**2 * spreads[-1] for each in (spreads, np.diag(moments)))
    return centred @ axes[:, is_spread] if 0 < is_spread.sum() < is_used.sum() else points


def graph_points(partition: Partition, sparse: SparseTerm) -> tuple[np.ndarray, np.ndarray] | None:
    """Points in up to three dimensions, and fields, which are the large parts of the graph. Collective.

    It returns None if there is no such part.
    """
    tree = partition.tree
    communicator = partition.tree.communicator
    labels = graph_parts(sparse)
    names, counts = np.unique(labels, return_counts=True)
    # A large part has a good share of some rank's rows.
    candidates = np.unique(np.concatenate(communicator.gather(names[(counts << FIELD_BITS) >= tree.local_size])))
    sizes = communicator.sum((labels[:, None] == candidates).sum(axis=0))
    members = labels[:, None] == candidates[((sizes << FIELD_BITS) >= tree.n) & (sizes > _LANDMARKS)]
    if not members.shape[1]:
        return None
    rows, cols, _ = sparse.entries()
    edges = SparseTerm(tree, rows[rows != cols], cols[rows != cols], np.ones((rows != cols).sum()))
    degrees = (edges @ np.ones((tree.local_size, 1)))[:, 0]
    upper = rows < cols
    rows, cols = (np.append(tree.positions, each[upper]) for each in (rows, cols))
    dissection = Dissection(partition, Pattern(tree.nodes_of(tree.depth, rows), rows, cols))
    screening = _SCREENING
    while True:
        values = np.append(np.maximum(degrees, 1) * (1 + screening), -np.ones(upper.sum()))
        if found := _distances(partition, FrontalFactor(dissection, tree.backend.asarray(values)), members):
            break
        screening /= 100  # the solutions underflowed, so let them reach ten times as far

    squares = np.square(found[0])
    points = np.zeros((tree.local_size, 3))
    for part, among in zip(members.T, np.square(found[1]), strict=True):
        centring = np.eye(_LANDMARKS) - 1 / _LANDMARKS
        spreads, axes = np.linalg.eigh(-centring @ (among + among.T) @ centring / 4)
        spreads, axes = spreads[:-4:-1], axes[:, :-4:-1]
        axes = axes * np.sign(axes[0]) / np.sqrt(np.where(spreads > 1e-9 * spreads[0], spreads, np.inf))
        points[part] = (squares[part] - among.mean(axis=0)) @ axes / 2
    variations = communicator.sum((points * (degrees[:, None] * points - edges @ points)).sum(axis=0))
    return points[:, variations >= _TRUE_AXIS * variations[0]], members.argmax(axis=1)


def _distances(
    partition: Partition, factor: FrontalFactor, members: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """From each point to the landmarks of its part, and among those of each part. None if they underflow.

    Each landmark is the point that is furthest from the earlier ones.
    """
    tree = partition.tree
    communicator = partition.tree.communicator
    inside = members.any(axis=1)
    nearest = np.zeros(tree.local_size)
    columns = []
    landmarks = []
    for turn in range(_LANDMARKS + 1):
        marks = np.where(members, nearest.round(6)[:, None], -np.inf)
        furthest = marks == communicator.max(marks.max(axis=0, initial=-np.inf))
        last = communicator.max(np.where(furthest, tree.positions[:, None], -1).max(axis=0, initial=-1))
        landmarks.append(chosen := 1.0 * (tree.positions[:, None] == last))
        solution = to_host(factor.solve(tree.backend.asarray(chosen.sum(axis=1, keepdims=True))))[:, 0]
        if communicator.any((solution[inside] < 1e-290).any()):
            return None
        logarithms = np.log(np.where(inside, solution, 1.0))
        columns.append(members @ communicator.sum(logarithms @ chosen) - logarithms)
        nearest = np.minimum(nearest, columns[-1]) if turn > 1 else columns[-1]  # the first serves only to find an edge
    distances = np.column_stack(columns[1:])
    return distances, communicator.sum(np.einsum("lip,im->plm", np.array(landmarks[1:]), distances))
