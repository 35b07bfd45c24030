"""Keeps two models of the Hessian fitted to the newest pairs, with few factorizations: a diagonal, and the splines."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.backend.devices import to_host
from petsc_h2.compression.approximation import Approximation
from petsc_h2.model.diagonal import Patches, geometric_mean
from petsc_h2.model.fitting import Fitter, Weights
from petsc_h2.model.inverter import Inverter
from petsc_h2.model.isolated import Isolated
from petsc_h2.model.known import Known
from petsc_h2.model.models import Fitted, Shifted
from petsc_h2.model.monitor import Monitor
from petsc_h2.model.pairs import Pairs, column_dots
from petsc_h2.model.snapshot import Snapshot
from petsc_h2.model.tuning import Tuning

_FAR = 2.0  # R is scaled down if it is this many times the Hessian, and a diagonal that has moved so far is replaced


class Learner:
    """Fits the models. Each is factored only when it is first asked for a solve. All methods are collective.

    Attributes:
        diagonal: the model whose rest is a diagonal, plus any samples. It is None until there are pairs or samples.
        splines: the model whose rest is the fitted H² matrix. It is None until `start_splines`.
    """

    def __init__(self, known: Known, monitor: Monitor, tuning: Tuning) -> None:
        self._known, self._monitor, self._tuning = known, monitor, tuning
        self._tree = tree = known.partition.tree
        self.diagonal: Shifted | None = None
        self.splines: Fitted | None = None
        self.inverter = Inverter(known, tuning)
        self._patches = Patches(tree)
        # The fit so far, which the models may lag behind.
        self._share = 1.0
        self._entries = tree.backend.xp.zeros(tree.local_size)
        self._isolated = Isolated(np.ones_like(self._entries), np.zeros_like(self._entries))
        self._weights: Weights | None = None

    def follow(self, known: Known) -> None:
        """Move to another known part, for which the models must be factored again."""
        self._known = known
        if self.diagonal is not None:
            self._renew_diagonal(self.diagonal.sampled)
        if self.splines is not None:
            self._renew_splines()

    def use(self, sampled: Approximation) -> None:
        """Put a compressed ``B`` beside the diagonal, which then stands only for its error."""
        self._share, self._entries = 1.0, np.zeros_like(self._entries)
        self._renew_diagonal(sampled)

    def fit_diagonal(self, pairs: Pairs) -> None:
        """Fit the diagonal, the share of ``R`` and the isolated rows. It takes no factor."""
        communicator, old = self._tree.communicator, self.diagonal
        sampled, newest = old.sampled if old else None, pairs.newest(self._tuning.judged)
        if sampled is not None:
            newest = newest._replace(rest=newest.rest - self._known.on_free(sampled.matrix(newest.directions)))
        else:
            # An R that is no part of the Hessian may be far above it.
            known = column_dots(communicator, newest.directions, newest.images - newest.rest)
            ratio = 1 / geometric_mean(known[known > 0])
            self._share = ratio if ratio < 1 / _FAR and self._tuning.share and not self._known.is_exact else 1.0
            if self._tuning.isolated:
                self._isolated = self._isolated.revised(self._beyond_share(newest))
            newest = self._smooth_part(newest)
        unexplained = self._tuning.unexplained if pairs.size > newest.size else 1.0
        self._entries = unexplained * self._patches.diagonal(newest, self._known.units, self.roughens(pairs))
        if old is None or communicator.any(not old.diagonal.all()) or not 1 / _FAR < old.share / self._share < _FAR:
            self._renew_diagonal(sampled)
            return
        change = communicator.sum(np.square(np.log(self._whole_diagonal(sampled) / old.diagonal)).sum())
        if change > self._tree.n * np.log(_FAR) ** 2:
            self._renew_diagonal(sampled)

    def roughens(self, pairs: Pairs) -> bool:
        """Whether the Hessian acts as a differential operator that no ``R`` explains, which no spline resembles."""
        return not self._known.has_sparse and self._patches.roughens(pairs)

    def start_splines(self, pairs: Pairs) -> None:
        """Make the first fit. Only its images are smooth enough to show the scales."""
        self._weights = self._fitter.first(self._smooth_part(pairs))
        if self._tuning.scales:
            smooth = self._known.on_free(1.0 * (self._isolated.coupling == 1)[:, None])[:, 0]
            self._weights = self._fitter.rescaled(self._weights, pairs, smooth)
        self._renew_splines()

    def fit_splines(self, pairs: Pairs, solved: Array) -> None:
        """Take one step of the fit. `solved` is the present model's inverse times the images."""
        assert self.splines is not None
        assert self._weights is not None
        moved = self._fitter.stepped(self.splines.weights, pairs.directions, solved)
        self._weights = replace(moved, scales=self._weights.scales)
        self._renew_splines()

    def drop_splines(self) -> None:
        self.splines = self._weights = None

    def snapshot(self) -> Snapshot:
        return {
            "splines": self._weights and {**(self.inverter.geometry or {}), "units": to_host(self._fitter.units)},
            "weights": self._weights and self._fitter.snapshot_of(self._weights),
            "diagonal": self.diagonal and self._entries,
            "isolated": self._isolated._asdict(),
            "share": self._share,
        }

    def restore(self, snapshot: Snapshot, sampled: Approximation | None) -> None:
        asarray = self._tree.backend.asarray
        self._isolated = Isolated(**{name: asarray(rows) for name, rows in snapshot["isolated"].items()})
        self._share = snapshot["share"]
        if snapshot["diagonal"] is not None:
            self._entries = asarray(snapshot["diagonal"])
            self._renew_diagonal(sampled)
        if snapshot["weights"]:
            self.inverter.geometry = snapshot["splines"]  # whatever the sparse part now shows
            self._fitter = Fitter(self.inverter.splines(self._known), snapshot["splines"]["units"])
            self._weights = self._fitter.restored(snapshot["weights"])
        if self._weights:
            self._renew_splines()

    @cached_property
    def _fitter(self) -> Fitter:
        return Fitter(self.inverter.splines(self._known), self.inverter.units(self._known))

    def _renew_diagonal(self, sampled: Approximation | None) -> None:
        entries = self._whole_diagonal(sampled)
        self.diagonal = Shifted(self._known, self._monitor, self._share, self.inverter, entries, sampled)

    def _renew_splines(self) -> None:
        assert self._weights is not None
        coupling, entries = self._isolated
        weights = replace(self._weights, scales=coupling * self._weights.scales, isolated=entries)
        self.splines = Fitted(self._known, self._monitor, self._share, self.inverter, weights)

    def _whole_diagonal(self, sampled: Approximation | None) -> Array:
        coupling, entries = self._isolated
        return self._entries * coupling**2 + entries if sampled is None else self._entries

    def _beyond_share(self, pairs: Pairs) -> Pairs:
        """The pairs, with the part of ``R`` that the models leave out counted among the unknown rest."""
        return pairs._replace(rest=pairs.rest + (1 - self._share) * (pairs.images - pairs.rest))

    def _smooth_part(self, pairs: Pairs) -> Pairs:
        return self._isolated.left_out_of(self._beyond_share(pairs))
