"""Every level of an H² matrix from one Gaussian sketch ``Y = A Ω``.

The method is Levitt and Martinsson's (Linear-complexity black-box randomized compression of rank-structured matrices,
SIAM J. Sci. Comput. 46, 2024), with a basis size for each node. From the leaves up, for a node with the rows ``τ``:

    X = argmin ‖Y_τ − X Ω_τ‖                      the residual is a sketch of the node's far field alone
    E = leading left singular vectors of Y_τ − X Ω_τ
    D = (I − P) X + P Xᵀ (I − P),  P = E Eᵀ       the diagonal block, less its part inside the basis
    Ω_τ ← Eᵀ Ω_τ,   Y_τ ← Eᵀ (Y_τ − D Ω_τ)        the node's rows in the sketch of its parent

That gives the telescoping sum ``A ≈ D + E (D' + E' (…) E'ᵀ) Eᵀ``, which telescope.py turns into H² form. A matrix whose
block rows have rank ``k`` is recovered exactly from about ``max(3 k, leaf size + k)`` columns, whatever its size. For a
nonsymmetric operator, ``Aᵀ Ω`` gives the column bases in the same way.

On a strong partition, ``Ω_τ`` also has the rows of the node's neighbours and ``D`` has their blocks, as in Yesypenko
and Martinsson's randomized strong recursive skeletonization.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from petsc_h2.backend.blocks import Batch, Blocks, batches, ranges, starts_of
from petsc_h2.backend.blockwise import blockwise, products
from petsc_h2.backend.dense import (
    gram_resolves,
    left_singular,
    product,
    read_values,
    singular_from_gram,
    symmetrized,
    transposed,
    with_fixed_signs,
)
from petsc_h2.backend.devices import backend_of
from petsc_h2.backend.padding import looked_up, padded_ranges, rows_at
from petsc_h2.backend.tall import compacted
from petsc_h2.compression.telescope import Telescope, Term
from petsc_h2.parallel.exchange import Exchange
from petsc_h2.tree.links import Links
from petsc_h2.tree.partition import Level, Partition, mirrored

# Columns that a node's near field and its basis must leave unused.
OVERSAMPLING = 4
# The share of the columns that a basis may take. A third would fit, but then a parent's least-squares
# problem is nearly square, and it amplifies what the children dropped by more than the larger bases gain.
BASIS_SHARE = 0.27
# The same for the bases of a whole near field, which seldom all reach their limit.
NEAR_SHARE = 0.36
# What a level drops is noise to those above it. A strong partition has no columns to spare for bases that
# follow noise, so its threshold starts low and rises with each level.
_FIRST_THRESHOLD, _RISE, _LAST_THRESHOLD = 0.5, 1.33, 6.0
# On a weak partition that noise matters only in a deep tree, whose lowest levels therefore drop less.
_SHALLOW, _FALL = 9, 0.7
# Basis sizes are multiples of these, so that a level has few shapes to batch. A level with near blocks has fewer
# columns to spare for that.
_RANK_STEP, _NEAR_RANK_STEP = 4, 2
_SETTLED_SHARE = 1 / 3  # of the rows; the sketch of a level that has more is too large to keep for the next fit


@dataclass(frozen=True)
class _Sketch:
    """The sketch of one level: the rows of this rank's nodes, node after node.

    Attributes:
        sizes: ``(owned nodes,)``, the rows of each node.
        omegas: the test vectors ``(sum of sizes, columns)`` of each side. Index -1 is the other side, if there is one.
        images: their images, in the same form.
    """

    sizes: np.ndarray
    omegas: list[np.ndarray]
    images: list[np.ndarray]


@dataclass(frozen=True)
class Settled:
    """The lowest levels of a weak fit, in which no basis was short of columns. A wider fit may keep them.

    Attributes:
        terms: those levels, from the highest.
        sketch: what they leave for the level above.
        columns: the width to which the leaves were fitted.
        threshold: the threshold of that fit.
    """

    terms: list[Term]
    sketch: _Sketch
    columns: int
    threshold: float


@dataclass(frozen=True)
class Fit:
    """A fitted matrix as a telescoping sum, and what a wider fit may take over from it."""

    telescope: Telescope
    starved: bool  # whether the sketch was too narrow for some basis
    settled: Settled | None


def fit(
    partition: Partition, omega: np.ndarray, images: list[np.ndarray], threshold: float, kept: Settled | None = None
) -> Fit:
    """Fit a matrix to a sketch. Collective.

    Args:
        partition: the blocks of the result. No two of its leaves may be near each other.
        omega: ``(local rows, columns)``, with at least `OVERSAMPLING` more columns than a leaf has rows.
        images: ``A omega`` and, unless ``A`` is symmetric, ``Aᵀ omega``.
        threshold: the size below which a node drops singular values.
        kept: levels that were fitted to the first columns. They are not fitted again, and pass only the others up.
    """
    tree = partition.tree
    starved, settled = False, None
    terms = kept.terms[:] if kept else []
    sketch = _Sketch(partition.leaf_sizes[: partition.points.owned], [omega] * len(images), images)
    if kept:
        sketch = _extended(kept, sketch)
    for depth in reversed(range(tree.depth + 1 - len(terms))):
        lowest = threshold * _threshold_share(partition, depth)
        term, dropped = _fit_level(partition, depth, sketch, lowest)
        # The leaves' sketch is the caller's, and near blocks read this level's again.
        spent = depth < tree.depth and not len(partition.near[depth])
        if not starved and (starved := tree.communicator.any(dropped > lowest)):
            few = tree.communicator.sum(len(sketch.images[0])) <= _SETTLED_SHARE * tree.n
            if partition.weak and terms and few:
                origin = (kept.columns, kept.threshold) if kept else (omega.shape[1], threshold)
                copies = ([each.copy() for each in arrays] for arrays in (sketch.omegas, sketch.images))
                settled = Settled(terms[:], _Sketch(sketch.sizes, *copies), *origin)
        with tree.communicator.agree():
            left = _restricted(sketch, term, in_place=spent and 2 * term.transfers[0].rows.sum() >= sketch.sizes.sum())
        if len(partition.near[depth]):
            term = replace(term, near=_near_blocks(partition, depth, term, sketch, left))
        if depth:
            sizes, move = partition.to_parents(depth, left.sizes)
            term, sketch = replace(term, move=move), _for_parents(left, sizes, move)
        del left
        terms.insert(0, term)
    return Fit(Telescope(partition, terms), starved, settled)


def _extended(kept: Settled, sketch: _Sketch) -> _Sketch:
    """The sketch of the level above those that are `kept`, with the leaves' columns that it does not have yet."""
    old = kept.sketch
    first = old.images[0].shape[1]
    new = _Sketch(sketch.sizes, *([each[:, first:] for each in arrays] for arrays in (sketch.omegas, sketch.images)))
    parents = [old.sizes, *(term.diagonal.rows for term in kept.terms)]
    for term, sizes in reversed(list(zip(kept.terms, parents, strict=False))):
        new = _for_parents(_restricted(new, term, in_place=False), sizes, term.move)
    pairs = (old.omegas, new.omegas), (old.images, new.images)
    return _Sketch(old.sizes, *(list(map(np.hstack, zip(*pair, strict=True))) for pair in pairs))


def _threshold_share(partition: Partition, depth: int) -> float:
    """The factor by which the threshold of that level differs from the one that was asked for."""
    if partition.weak:
        return _FALL ** max(depth - _SHALLOW, 0)
    return min(_FIRST_THRESHOLD * _RISE ** (partition.tree.depth - depth), _LAST_THRESHOLD)


def neighbour_counts(partition: Partition, depth: int) -> np.ndarray:
    """For every node of the level, how many nodes its near field has, itself included."""
    return 1 + np.bincount(partition.near[depth].ravel(), minlength=1 << depth)


def _rank_limits(partition: Partition, depth: int, columns: int) -> np.ndarray:
    """The largest basis that each node of the level may have, with a sketch of that many columns.

    A basis joins the least-squares problem of every node that is near its parent, and must leave each of those
    overdetermined.
    """
    if depth == 0:
        return np.zeros(1, np.int64)
    counts = neighbour_counts(partition, depth - 1)
    pairs = mirrored(partition.near[depth - 1])
    np.maximum.at(counts, pairs[:, 0], counts[pairs[:, 1]])
    limits = np.repeat(np.where(counts > 1, NEAR_SHARE / counts, BASIS_SHARE) * columns, 2).astype(np.int64)
    return limits * (neighbour_counts(partition, depth) < 1 << depth)  # a node may have no far field


def _fit_level(partition: Partition, depth: int, sketch: _Sketch, threshold: float) -> tuple[Term, float]:
    """Fit one level.

    Returns:
        Its term of the telescoping sum, and the largest singular value that this rank dropped. The term's near blocks
        are each node's own estimates, of which `_near_blocks` makes one for each pair.
    """
    level = partition.neighbourhood(depth)
    rows = sketch.sizes
    sides = range(len(sketch.images))
    columns = sketch.omegas[0].shape[1]
    t, s = level.pairs.T
    sizes = level.with_ghosts(rows)
    limits = _rank_limits(partition, depth, columns)[level.nodes[: level.owned]]
    omegas = [_with_ghost_rows(level, sizes, each) if len(partition.near[depth]) else each for each in sketch.omegas]

    # The rows of each near field: the node's own, and then those of its neighbours.
    starts = starts_of(sizes)
    others = np.bincount(t, sizes[s], level.owned).astype(np.int64)
    other_rows = ranges(starts[s], sizes[s])
    other_starts = starts_of(others)
    backend = partition.tree.backend
    freedoms = columns - rows - others
    remainders = Blocks(rows, rows, backend)
    panels = [Blocks(rows, others, backend) for _ in sides]
    step = _NEAR_RANK_STEP if len(partition.near[depth]) else _RANK_STEP

    def fit_batch(batch: Batch) -> tuple[np.ndarray, np.ndarray, list[np.ndarray], float]:
        members, (m, _) = batch
        own = padded_ranges(starts[members], rows[members])
        field = np.hstack([own, looked_up(other_rows, padded_ranges(other_starts[members], others[members]))])
        field = backend.asarray(field)
        gains = np.sqrt(freedoms[members])  # of Gaussian blocks with that many columns
        found = [
            _far_field(omegas[i], sketch.images[i], field, rows[members], threshold * gains, limits[members].any())
            for i in sides
        ]
        estimates, vectors, spectra = zip(*found, strict=True)
        values = read_values(np.maximum(spectra[0], spectra[-1])) / gains[:, None]
        most = np.minimum(limits[members], np.clip(freedoms[members] - OVERSAMPLING, 0, rows[members]))
        ranks, transfers, dropped = _bases(vectors, values, threshold, most, step)
        # The far field spoils an estimate only in the range of its basis; the other side restores those rows.
        clean = [product(transposed(e), product(e, x), x, -1) for x, e in zip(estimates, transfers, strict=True)]
        remainder = _outside_bases([each[:, :, :m] for each in clean], transfers)
        remainders.put(members, remainder)
        for i in sides:
            panels[i].put(members, clean[i][:, :, m:])
        return members, ranks, transfers, dropped

    # Only a device gathers the rows of the sketch.
    entries = (rows + others) * (columns if backend.pads else rows)
    with level.halo.communicator.agree():
        work = [batch for batch in batches(entries, rows, others, backend=backend) if batch[1][0]]
        pieces = backend.map(fit_batch, work)
        ranks = np.zeros_like(rows)
        for members, found, _, _ in pieces:
            ranks[members] = found
        transfers = [Blocks(ranks, rows, backend) for _ in sides]
        for members, found, stacks, _ in pieces:
            for same, (k,) in batches(found, found, backend=backend):
                for blocks, stack in zip(transfers, stacks, strict=True):
                    blocks.put(members[same], stack[backend.asarray(same), :k])

    columns_at = starts_of(sizes[s]) - other_starts[t]
    near = [Links(level.nodes[level.pairs], each[t].window(0, columns_at, rows[t], sizes[s])) for each in panels]
    return Term(transfers, remainders, near), max((piece[-1] for piece in pieces), default=0.0)


def _far_field(
    omega: np.ndarray, images: np.ndarray, field: np.ndarray, sizes: np.ndarray, resolution: np.ndarray, exists: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a batch of nodes, the estimate ``X``, and the left singular vectors and values of ``Y − X Ω``.

    What the near `field`'s rows of ``Ω`` cannot explain is a sketch of the far field alone, if one `exists`. The values
    are accurate down to `resolution`.
    """
    backend, m = backend_of(images), int(sizes.max())
    estimates, gram, squares = backend.regress(omega, images, field, m)
    if not exists:
        return estimates, gram[:, :, :0], 0 * gram[:, :, 0]
    if gram_resolves(squares, resolution):
        return estimates, *singular_from_gram(gram, sizes)
    far = product(estimates, rows_at(omega, field), rows_at(images, field[:, :m]), -1)
    return estimates, *left_singular(far, resolution, sizes)


def _restricted(sketch: _Sketch, term: Term, in_place: bool) -> _Sketch:
    """The sketch ``Eᵀ Ω`` and ``Eᵀ (Y − D Ω)``, where ``D`` has only its diagonal blocks.

    With `in_place` it overwrites `sketch`, which saves a third of the memory where the levels keep most of their rows.
    """
    transfers, remainders = term.transfers, term.diagonal
    backend = remainders.backend
    ranks = transfers[0].rows
    columns = sketch.omegas[0].shape[1]
    starts = starts_of(sketch.sizes)
    if in_place:  # a node first writes over its own rows, since the batches come in any order
        left, starts_above = sketch, starts
    else:
        left = _Sketch(ranks, *([backend.empty(int(ranks.sum()), columns) for _ in transfers] for _ in range(2)))
        starts_above = starts_of(ranks)

    def restrict(batch: Batch) -> None:
        members, _ = batch
        below = backend.asarray(padded_ranges(starts[members], sketch.sizes[members]))
        above = backend.asarray(padded_ranges(starts_above[members], ranks[members]))
        stacks = [each.view(members) for each in transfers]
        remainder = remainders.view(members)
        for side, diagonal in enumerate([remainder, transposed(remainder)][: len(stacks)]):
            omega = rows_at(sketch.omegas[side], below)
            y = rows_at(sketch.images[side], below)
            basis = stacks[side]
            backend.put_rows(left.omegas[side], above, product(stacks[-1 - side], omega))
            backend.put_rows(left.images[side], above, product(product(basis, diagonal), omega, product(basis, y), -1))

    work = batches(sketch.sizes * columns, sketch.sizes, ranks, backend=backend)
    backend.map(restrict, (batch for batch in work if batch[1][1]))
    if not in_place:
        return left
    kept = ranges(starts, ranks)
    return _Sketch(ranks, *([compacted(each, kept) for each in arrays] for arrays in (left.omegas, left.images)))


def _bases(
    vectors: Sequence[np.ndarray], values: np.ndarray, threshold: float, limits: np.ndarray, step: int
) -> tuple[np.ndarray, list[np.ndarray], float]:
    """Choose the bases of a batch of nodes.

    Args:
        vectors: for each side, the singular vectors of the nodes' far fields, as the columns of a stack.
        values: ``(nodes, rows)``, the larger of the sides' singular values.
        threshold: the size below which singular values are dropped.
        limits: ``(nodes,)``, the largest ranks that are allowed.
        step: ranks are rounded up to a multiple of this.

    Returns:
        The ranks, each side's ``Eᵀ`` as ``(nodes, largest rank, rows)`` padded with zero rows, and the largest singular
        value that was left out.
    """
    ranks = np.minimum(-(-(values > threshold).sum(axis=1) // step) * step, limits)
    kept = np.arange(values.shape[1]) < ranks[:, None]
    backend = backend_of(vectors[0])
    most = int(ranks.max())
    mask = backend.asarray(kept[:, :most, None])
    transfers = [backend.xp.ascontiguousarray(with_fixed_signs(transposed(each)[:, :most]) * mask) for each in vectors]
    return ranks, transfers, float(values[~kept].max(initial=0.0))


def _outside_bases(clean: list[np.ndarray], transfers: list[np.ndarray]) -> np.ndarray:
    """The diagonal block less its part inside both bases, from each side's part outside its own."""
    block = product(transposed(transfers[0]), product(transfers[0], transposed(clean[-1])), clean[0].copy())
    return symmetrized(block) if len(clean) == 1 else block


def _near_blocks(partition: Partition, depth: int, term: Term, sketch: _Sketch, left: _Sketch) -> list[Links]:
    """The blocks between neighbours, less their parts inside both bases, from the estimates of the two nodes.

    It also subtracts their share of the images from `left`, the sketch for the levels above.
    """
    level, transfers, clean = partition.neighbourhood(depth), term.transfers, [each.blocks for each in term.near]
    t, s = level.pairs.T
    pairs = level.nodes[level.pairs]
    ranks = level.with_ghosts(left.sizes)
    halves = []
    backend = partition.tree.backend
    for side, blocks in enumerate(clean):
        bases = level.share(transfers[-1 - side])[s]
        inside = products(blocks, bases.T)
        half = blockwise(lambda block, a, b: (block + product(a, b)) / 2, blocks.shapes, blocks, inside, bases)
        halves.append(Links(pairs, half))
        images = left.images[-1 - side]
        if ghosts := int(ranks.sum()) - len(images):
            images = np.vstack([images, backend.xp.zeros((ghosts, images.shape[1]))])
        inside.data *= -1
        placed = backend.place(inside, starts_of(sketch.sizes)[t], starts_of(ranks)[s])
        placed.add_transpose_product(backend.xp.ascontiguousarray(sketch.omegas[-1 - side], dtype=float), images)
        level.row_halo(ranks).add_ghosts(images)
        left.images[-1 - side] = images[: left.sizes.sum()]
    upper = pairs[:, 0] < pairs[:, 1]
    return [
        (halves[side][upper] + halves[-1 - side][~upper].transposed()).summed(partition.tree, depth)
        for side in range(len(clean))
    ]


def _for_parents(sketch: _Sketch, sizes: np.ndarray, move: Exchange | None) -> _Sketch:
    """The same rows grouped by parent, and moved to the ranks that own the parents. Collective."""
    if move is None:
        return _Sketch(sizes, sketch.omegas, sketch.images)
    return _Sketch(sizes, list(map(move.fetch, sketch.omegas)), list(map(move.fetch, sketch.images)))


def _with_ghost_rows(level: Level, sizes: np.ndarray, owned: np.ndarray) -> np.ndarray:
    """The `owned` rows, followed by those of the neighbours on other ranks. Collective."""
    if level.halo.communicator.size == 1:
        return owned
    rows = backend_of(owned).empty(int(sizes.sum()), owned.shape[1])
    rows[: len(owned)] = owned
    level.row_halo(sizes).fill_ghosts(rows)
    return rows
