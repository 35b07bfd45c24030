"""Which unknowns of a node can be eliminated. This does not depend on its front.

A node's unknowns are *boundary*, if the sparse term couples them to the outside, or else *interior*. A rotation of
the interior gathers all that sees the far field into a few *skeleton* unknowns. The rest of it can go.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from petsc_h2.backend.base import Array, Backend
from petsc_h2.backend.blocks import (
    Batch,
    Blocks,
    batches,
    blockwise,
    buckets,
    ranges,
    side_by_side,
    stacked,
    starts_of,
    windows,
)
from petsc_h2.backend.dense import (
    identity_like,
    left_singular,
    rounded_ranks,
    times_transposed,
    transposed,
    triangular_factor,
    with_fixed_signs,
)
from petsc_h2.backend.devices import backend_of, to_host
from petsc_h2.invert.outside import Outside
from petsc_h2.tree.cluster import ClusterTree
from petsc_h2.tree.links import Links
from petsc_h2.tree.partition import view


@dataclass(frozen=True)
class Split:
    """After `rotated`, a node's rows are its boundary, its skeleton, and what is eliminated."""

    sizes: np.ndarray
    boundaries: np.ndarray  # a node that eliminates nothing counts as all boundary
    skeletons: np.ndarray
    order: np.ndarray  # of all unknowns: within each node, the boundary first
    reflectors: tuple[Blocks, Blocks]  # V and Y; the rotation of the interior is Qᵀ = I − V Yᵀ
    eliminated_labels: np.ndarray

    @property
    def backend(self) -> Backend:
        return self.reflectors[0].backend

    @cached_property
    def starts(self) -> np.ndarray:
        return starts_of(self.sizes)

    @property
    def interiors(self) -> np.ndarray:
        return self.sizes - self.boundaries

    @property
    def kept(self) -> np.ndarray:
        return self.boundaries + self.skeletons

    @cached_property
    def batches(self) -> list[Batch]:
        """Of the nodes that eliminate something, with their size, boundary and skeleton."""
        everything = batches(self.sizes**2, self.sizes, self.boundaries, self.skeletons, backend=self.backend)
        return [(members, (m, b, k)) for members, (m, b, k) in everything if b < m]

    def permuted(self, members: np.ndarray, stack: np.ndarray, back: bool = False) -> np.ndarray:
        """The rows of a batch's matrices with the boundary first, or `back` from that order."""
        if not self.boundaries[members[0]]:
            return stack
        local = self.order[windows(self.starts[members], stack.shape[1])] - self.starts[members, None]
        local = np.argsort(local, axis=1) if back else local
        return stack[self.backend.xp.arange(len(stack))[:, None], self.backend.asarray(local)]

    def rotated(self, members: np.ndarray, stack: np.ndarray) -> np.ndarray:
        """The rows of a batch's matrices, which may be overwritten."""
        stack = self.permuted(members, stack)
        if self.skeletons[members[0]]:
            v, y = (each.view(members) for each in self.reflectors)
            interior = stack[:, int(self.boundaries[members[0]]) :]
            interior -= v @ (transposed(y) @ interior)
        return stack

    def rotation(self, members: np.ndarray) -> np.ndarray:
        """``Qᵀ``."""
        v, y = (each.view(members) for each in self.reflectors)
        return self.backend.xp.eye(v.shape[1]) - v @ transposed(y)

    @cached_property
    def gathers(self) -> tuple[Array, ...]:
        """For the sweeps, whose buffer has the rows [interior out, interior in, kept].

        They are the unknown that fills each row of its last two parts, the rows of the skeletons, and the row that
        holds each unknown on the way back.
        """
        count, kept_starts = int(self.interiors.sum()), starts_of(self.kept)
        interior = self.order[ranges(self.starts + self.boundaries, self.interiors)]
        kept, back = self.order[ranges(self.starts, self.kept)], np.empty_like(self.order)
        back[kept] = 2 * count + np.arange(len(kept))
        back[interior] = np.arange(count)
        skeletons = 2 * count + ranges(kept_starts + self.boundaries, self.skeletons)
        indices = np.concatenate([interior, kept]).astype(np.uint32), skeletons, back.astype(np.uint32)
        return tuple(map(self.backend.asarray, indices))


def split(
    tree: ClusterTree, depth: int, outside: Outside, active: np.ndarray, far: Links | None, threshold: float
) -> tuple[Split, Outside]:
    """Split the `active` nodes, and return what they keep. Collective.

    The links in `far` count as far field, less their singular values below `threshold`.
    """
    sizes, ranks, spans = outside.sizes, outside.bases.cols, outside.bases
    starts, nodes = starts_of(sizes), np.repeat(np.arange(len(sizes)), sizes)
    is_interior = (outside.reach >= depth) & active[nodes]
    if far is not None:
        spans = side_by_side(spans, _directions(tree, depth, outside.bases, is_interior, far, threshold))
    # An interior no larger than its skeleton has nothing to eliminate, and passes on as it is.
    is_interior &= (np.bincount(nodes[is_interior], minlength=len(sizes)) > spans.cols)[nodes]
    interiors = np.bincount(nodes[is_interior], minlength=len(sizes))
    skeletons, order = np.minimum(spans.cols, interiors), np.lexsort((is_interior, nodes))
    kept = sizes - interiors + skeletons
    survivors, gone = order[ranges(starts, kept)], order[ranges(starts + kept, sizes - kept)]
    reflectors = Blocks(interiors, skeletons, tree.backend), Blocks(interiors, skeletons, tree.backend)
    result = Split(sizes, sizes - interiors, skeletons, order, reflectors, outside.labels[gone])

    bases, keep = Blocks(kept, ranks, tree.backend), Blocks(kept * (far is not None), sizes, tree.backend)
    bases[interiors == 0].add_at(0, 0, outside.bases[interiors == 0])

    def split_batch(batch: Batch) -> None:
        members, (m, b, k) = batch
        if k:
            wanted = result.permuted(members, spans.view(members))[:, b:]
            found = _reflectors(wanted if far is None else _mixed(wanted))
            for blocks, stack in zip(reflectors, found, strict=True):
                blocks.put(members, stack)
            for same, _ in buckets(ranks[members]):
                bases.put(members[same], result.rotated(members[same], outside.bases.take(members[same]))[:, : b + k])
        if far is not None:
            identities = np.repeat(tree.backend.xp.eye(m)[None], len(members), axis=0)
            keep.put(members, result.rotated(members, identities)[:, : b + k])

    with tree.team.agree():
        tree.backend.map(split_batch, result.batches)
    links = outside.links and _restricted(tree, depth, outside.links, keep, interiors > 0)
    return result, Outside(bases, links, outside.labels[survivors], outside.reach[survivors])


def _mixed(spans: np.ndarray) -> np.ndarray:
    """The same spans with no zeros by structure, at which rounding would choose the sign of a reflection."""
    middles = np.arange(spans.shape[2]) + 0.5
    return spans @ backend_of(spans).asarray(np.cos(np.pi * np.outer(middles, middles) / len(middles)))


def _reflectors(spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The compact form of a QR factorization's Householder reflections."""
    packed, scales = np.linalg.qr(spans, mode="raw")
    idle = (scales == 0)[:, :, None]
    rows = np.where(idle, 0.0, np.triu(packed, 1) + identity_like(packed))
    gram = rows @ transposed(rows)
    triangle = np.tril(gram, -1) + (gram / 2 + idle) * identity_like(gram)
    return transposed(rows), transposed(np.linalg.solve(triangle, rows))


def _directions(
    tree: ClusterTree, depth: int, bases: Blocks, is_interior: np.ndarray, far: Links, threshold: float
) -> Blocks:
    """For each node, the directions of its interior that the links need besides its basis."""
    sizes, first = bases.rows, tree.node_bounds(depth)[tree.team.rank]
    parts = Links(far.pairs[:, ::-1], far.blocks).at_owners(tree, depth) + Links(far.pairs, far.transposed().blocks)
    masks = Blocks.from_flat(sizes, np.ones_like(sizes), tree.backend.asarray(1.0 * is_interior))
    wanted = np.bincount(np.repeat(np.arange(len(sizes)), sizes)[is_interior], minlength=len(sizes)) > bases.cols
    parts = parts[wanted[parts.pairs[:, 0] - first]]
    rows = stacked(parts.blocks, parts.pairs[:, 0] - first, sizes)
    padded = Blocks(np.where(rows.rows > 0, -(-rows.rows // 32) * 32, 0), sizes, tree.backend)  # for fewer buckets
    padded.add_at(0, 0, rows)
    condensed = blockwise(triangular_factor, padded)
    vectors, counts = Blocks(sizes, sizes, tree.backend), np.zeros_like(sizes)

    def choose(batch: Batch) -> None:
        members, (_, m, k) = batch
        mask = masks.take(members)
        panel = transposed(condensed.take(members)) * mask
        if k:
            known = np.linalg.qr(bases.take(members) * mask)[0]
            panel -= known @ (transposed(known) @ panel)
        found, values = left_singular(panel, threshold)
        needed, usable = ((to_host(values) > least).sum(axis=1) for least in (threshold, threshold / 10))
        # Rounding up stops short of directions that rounding error would choose.
        counts[members] = np.where(needed > 0, np.minimum(rounded_ranks(k + needed, m) - k, usable), 0)
        vectors.put(members, transposed(with_fixed_signs(transposed(found))))

    with tree.team.agree():
        work = batches(sizes**2, condensed.rows, sizes, bases.cols, backend=tree.backend)
        tree.backend.map(choose, (batch for batch in work if batch[1][0]))
    return vectors.window(0, 0, sizes, np.maximum(counts, 0))


def _restricted(tree: ClusterTree, depth: int, links: Links, keep: Blocks, changed: np.ndarray) -> Links:
    """The links between what the nodes keep."""
    level = view(tree, depth, links.pairs)
    (t, s), keep, changed = level.pairs.T, level.share(keep), level.with_ghosts(changed)
    result = Blocks(keep.rows[t], keep.rows[s], tree.backend)
    for left, right in ((False, False), (False, True), (True, False), (True, True)):
        these = (changed[t] == left) & (changed[s] == right)
        blocks = blockwise(np.matmul, keep[t[these]], links.blocks[these]) if left else links.blocks[these]
        result[these].add_at(0, 0, blockwise(times_transposed, blocks, keep[s[these]]) if right else blocks)
    return replace(links, blocks=result)
