"""One level of the symmetric ULV factorization.

A node's unknowns are *boundary*, if the sparse term couples them to the outside, or else *interior*.
A rotation of the interior gathers its rows of the basis into a few *skeleton* unknowns. The rest of the
interior then touches nothing outside the node and is eliminated; skeleton and boundary go to the parent.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from petsc_h2.backend.blocks import Blocks, batches, ranges, starts_of, windows
from petsc_h2.backend.dense import symmetrized, transposed
from petsc_h2.invert.fronts import Fronts
from petsc_h2.invert.pivots import Roots
from petsc_h2.tree.partition import Level


@dataclass(frozen=True)
class Elimination:
    """With the rotation ``[Q_s Q_e]``, the pivot ``L Lᵀ``, and ``C`` its coupling to what is kept, times ``L⁻ᵀ``."""

    is_interior: np.ndarray  # for each unknown of the owned fronts
    kept_sizes: np.ndarray  # (slots,); within a node the skeleton comes first
    skeleton: Blocks  # Q_sᵀ
    whiten: Blocks  # L⁻¹ Q_eᵀ
    colour: Blocks  # Lᵀ Q_eᵀ
    coupling: Blocks  # Cᵀ
    eliminated_labels: np.ndarray
    logdet: float
    lifted: int
    largest_lift: float


def eliminate(
    level: Level, depth: int, fronts: Fronts, take_roots: Callable[[np.ndarray], Roots]
) -> tuple[Elimination, Fronts]:
    """Eliminate what can be, and return what remains, ghosts included. Collective."""
    sizes, ranks = fronts.bases.rows, fronts.bases.cols
    starts, nodes = starts_of(sizes), np.repeat(np.arange(level.owned), sizes)
    is_interior = fronts.reach >= depth
    # An interior no larger than the basis has nothing to eliminate, and passes on as it is.
    is_interior &= (np.bincount(nodes[is_interior], minlength=level.owned) > ranks)[nodes]
    interiors = np.bincount(nodes[is_interior], minlength=level.owned)
    skeletons = np.minimum(ranks, interiors)
    gone = interiors - skeletons
    kept_sizes, all_ranks = level.with_ghosts(sizes - gone), level.with_ghosts(ranks)

    order = np.lexsort((~is_interior, nodes))  # within each node, the interior first
    logdet, lifted, largest_lift = 0.0, 0, 0.0
    with level.halo.team.agree():
        schur, bases = Blocks(kept_sizes, kept_sizes), Blocks(kept_sizes, all_ranks)
        skeleton, whiten, colour = Blocks(skeletons, interiors), Blocks(gone, interiors), Blocks(gone, interiors)
        coupling = Blocks(gone, sizes - gone)
        for members, (m, i, k) in batches(fronts.blocks.entries, sizes, interiors, ranks):
            front, basis = fronts.blocks.take(members), fronts.bases.take(members)
            if i == 0:
                schur.put(members, front)
                bases.put(members, basis)
                continue
            local = order[windows(starts[members], m)] - starts[members, None]
            front, basis = _permuted(transposed(_permuted(front, local)), local), _permuted(basis, local)

            rotation, basis[:, :i] = np.linalg.qr(basis[:, :i], mode="complete")
            front[:, :, :i] = front[:, :, :i] @ rotation
            front[:, :i] = transposed(rotation) @ front[:, :i]
            kept, q_gone = np.r_[:k, i:m], transposed(rotation[:, :, k:])
            roots = take_roots(symmetrized(front[:, k:i, k:i]))
            crossing = roots.inverse @ front[:, k:i, kept]

            schur.put(members, front[:, kept][:, :, kept] - transposed(crossing) @ crossing)
            bases.put(members, basis[:, kept])
            skeleton.put(members, transposed(rotation[:, :, :k]))
            whiten.put(members, roots.inverse @ q_gone)
            colour.put(members, transposed(roots.root) @ q_gone)
            coupling.put(members, crossing)
            logdet, lifted = logdet + roots.logdet, lifted + roots.lifted
            largest_lift = max(largest_lift, roots.largest_lift)

    eliminated = order[ranges(starts + skeletons, gone)]
    survivors = np.delete(order, ranges(starts + skeletons, gone))
    tags = np.zeros((kept_sizes.sum(), 2), np.int64)
    tags[: len(survivors)] = np.column_stack([fronts.labels[survivors], fronts.reach[survivors]])
    level.row_halo(kept_sizes).fill_ghosts(tags)
    for blocks in (schur, bases):
        level.block_halo(blocks).fill_ghosts(blocks.data)

    labels = fronts.labels[eliminated]
    step = Elimination(
        is_interior, kept_sizes, skeleton, whiten, colour, coupling, labels, logdet, lifted, largest_lift
    )
    return step, Fronts(schur, bases, tags[:, 0], tags[:, 1])


def _permuted(stack: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return stack[np.arange(len(stack))[:, None], rows]
