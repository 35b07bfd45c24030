"""The fit of ``B ≈ S (D + Σ θⱼ bⱼ bⱼᵀ) S`` to Krylov products, where the ``bⱼ`` are the atoms of `Splines`.

The form is that of the multilevel preconditioner of Bramble, Pasciak and Xu (Math. Comp. 55, 1990), with a weight of
its own for each atom. For pairs ``y = A s`` of unit curvature, the fit lowers

    Σ s·M s + y·M⁻¹ y

over the whole model ``M``, which includes ``R``. That is convex in ``M``, and least where ``M s = y``. With
``u = M⁻¹ y``, its derivative in ``θⱼ`` is ``Σ (bⱼ·s)² − Σ (bⱼ·u)²``, and a step is the multiplicative update

    θⱼ ← θⱼ · sqrt(Σ (bⱼ·u)² / Σ (bⱼ·s)²),

and likewise for ``D``. So the weights stay positive, and ``M`` positive definite. Both sums are pooled over
neighbouring atoms, which is why a few products suffice.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from petsc_h2.backend.base import Array
from petsc_h2.backend.devices import to_host
from petsc_h2.model.pairs import Pairs, row_dots
from petsc_h2.model.scales import smoothing_scales
from petsc_h2.model.snapshot import Keyed, Snapshot
from petsc_h2.model.splines import Splines

_LARGEST_STEP = 2.5  # in the logarithm of a weight; a ratio of two sums that are nearly zero may be anything
_LEAST_SHARE = 1e-3  # the model starts with this share of the curvature, however well R explains it
# The factorization loses the digits by which a weight lies below the others at its place.
_WEIGHT_RANGE = 1e-10
# The least eigenvalue of an atom, over the diagonal. One that sank further would change nothing, and
# take long to come back.
_FAINTEST = 1e-2
_MOST_OVER_DIAGONAL = 1e4  # bounds a level's first weights, which directions that barely see it would make huge
_TINY = 1e-290  # guards divisions and logarithms, and is still far from underflow


@dataclass(frozen=True)
class Weights:
    """The parameters of the model. `atoms` has an entry for each local atom, and the others one for each local row."""

    scales: Array  # S
    diagonal: Array  # D
    atoms: Array  # θ
    isolated: Array | float = 0.0  # a diagonal beside the fit

    @property
    def whole_diagonal(self) -> Array:
        return self.diagonal * self.scales**2 + self.isolated


class Fitter:
    """The splines on some unknowns, and the steps of the fit on them. It depends on no weights. It is collective."""

    def __init__(self, splines: Splines, units: np.ndarray) -> None:
        tree = splines.tree
        self._communicator, self._backend = tree.communicator, tree.backend
        self.splines, self._fields, self.units = splines, splines.fields_of_points, tree.backend.asarray(units)
        # An atom's pools are its parents. Those of the last level have none, and are their own.
        pools = splines.parents + sp.diags_array(1.0 * (splines.level_of == splines.level_of.max(initial=0)))
        self._from_pools = tree.backend.sparse(pools.tocsr())
        self._to_pools = tree.backend.sparse((pools.T @ sp.diags_array(1.0 * splines.sharing.owned)).tocsr())
        self._masses = splines.restrict(tree.backend.xp.ones((tree.local_size, 1)))[:, 0]

    def snapshot_of(self, weights: Weights) -> Snapshot:
        owned = self.splines.sharing.owned
        atoms = Keyed(self.splines.keys[owned], to_host(weights.atoms)[owned])
        return {"scales": weights.scales, "diagonal": weights.diagonal, "atoms": atoms}

    def restored(self, snapshot: Snapshot) -> Weights | None:
        """The weights of a `snapshot_of`, or None if they are for other splines."""
        if (atoms := snapshot["atoms"].at(self._communicator, self.splines.keys)) is None:
            return None
        return Weights(*map(self._backend.asarray, (snapshot["scales"], snapshot["diagonal"], atoms)))

    def first(self, pairs: Pairs) -> Weights:
        """The weights to start from.

        In each field, the diagonal and every level explain an equal part of the curvature.
        """
        splines, asarray = self.splines, self._backend.asarray
        fields = self._communicator.max(self._fields.max(initial=0)) + 1
        levels = self._communicator.max(len(splines.levels))
        groups = splines.fields * levels + splines.level_of

        def sums(labels: np.ndarray, count: int, counted: np.ndarray, rows: Array) -> np.ndarray:
            members = sp.csr_array((1.0 * counted, (labels, np.arange(len(labels)))), shape=(count, len(labels)))
            return self._communicator.sum(self._backend.sparse(members) @ rows)

        scaled = self.units[:, None] * pairs.directions
        everyone = np.ones(len(self._fields))
        rest, whole, sizes = (
            np.abs(sums(self._fields, fields, everyone, rows)).sum(axis=1)
            for rows in (pairs.directions * pairs.rest, pairs.directions * pairs.images, scaled**2)
        )
        parts = np.maximum(rest, _LEAST_SHARE * whole) / (levels + 1)
        # A field that the directions have not touched starts as the others do.
        diagonal = np.where(parts * sizes > 0, parts / (sizes + _TINY), parts.sum() / sizes.sum())
        seen = sums(groups, fields * levels, splines.sharing.owned, _squares(splines.restrict(scaled)))
        masses = sums(groups, fields * levels, splines.sharing.owned, self._masses)
        counts = np.repeat(self._communicator.sum(np.bincount(self._fields, minlength=fields)), levels)
        most = _MOST_OVER_DIAGONAL * np.repeat(diagonal, levels) * counts / (masses + _TINY)
        atoms = np.minimum(np.repeat(parts, levels) / (seen + _TINY), most)
        return self._floored(Weights(self.units, asarray(diagonal[self._fields]), asarray(atoms[groups])))

    def rescaled(self, weights: Weights, pairs: Pairs, counted: Array) -> Weights:
        """The weights with the scales ``S`` that the images show, in the rows where the mask `counted` is one."""
        found = smoothing_scales(self.splines, pairs.rest / self.units[:, None], counted)
        return replace(weights, scales=self.units * found)

    def stepped(self, weights: Weights, directions: Array, solved: Array) -> Weights:
        """The weights after one step.

        `directions` are ``(local_size, k)``, and `solved` is the model's inverse times their images.
        """
        splines = self.splines
        both = [weights.scales[:, None] * each for each in (solved, directions)]
        at_points = weights.diagonal[:, None] * np.stack([_squares(each) for each in both], axis=1)
        at_atoms = weights.atoms[:, None] * np.stack([_squares(splines.restrict(each)) for each in both], axis=1)
        fine = splines.values_at_points @ self._pooled_steps(splines.sums_of_points @ at_points)
        coarse = self._from_pools @ self._pooled_steps(self._to_pools @ at_atoms)
        return self._floored(Weights(weights.scales, weights.diagonal * np.exp(fine), weights.atoms * np.exp(coarse)))

    def _pooled_steps(self, sums: Array) -> Array:
        """The step in the logarithm of each pool's weight, from its two `sums` on this rank."""
        self.splines.sharing.add_up(sums)
        logarithms = np.log(sums + _TINY)
        return np.clip((logarithms[:, 0] - logarithms[:, 1]) / 2, -_LARGEST_STEP, _LARGEST_STEP)

    def _floored(self, weights: Weights) -> Weights:
        """The weights, raised where they lie too far below the others at their place.

        An atom's weight times its mass is about the eigenvalue that it gives, and so compares with the diagonal.
        """
        least = _WEIGHT_RANGE * self.splines.prolong((weights.atoms * self._masses)[:, None])
        diagonal = np.maximum(weights.diagonal[:, None], least + _TINY**0.5)
        harmonic = self.splines.restrict(1 / np.maximum(_FAINTEST * diagonal, least))[:, 0]
        floors = (self._masses + _TINY) / (harmonic + _TINY) / np.maximum(self._masses, 1)
        return Weights(weights.scales, diagonal[:, 0], np.maximum(weights.atoms, floors))


def _squares(columns: Array) -> Array:
    return row_dots(columns, columns)
