"""Reads what was learned from a solver's file of any version, in the layout of the newest."""

from __future__ import annotations

from pathlib import Path

from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.model.snapshot import Snapshot
from petsc_h2.precondition import stored
from petsc_h2.precondition.selector import DIAGONAL, IDENTITY, SPARSE, SPLINES
from petsc_h2.tree.cluster import ClusterTree
from petsc_h2.tree.random import gaussian_columns


def policy_of(path: Path, tree: ClusterTree) -> Snapshot | None:
    """The part "policy" of the file, which is None if it was written before any solve. Collective."""
    policy = stored.read(path, tree, "policy")
    return _from_version_1(policy, tree) if policy and "buyer" in policy else policy


def _from_version_1(policy: Snapshot, tree: ClusterTree) -> Snapshot:
    """That version stored images under the whole Hessian, and a sampled matrix apart from its sketch."""
    system, memory, selector, costs = (policy[name] for name in ("system", "memory", "selector", "costs"))
    sparse, free, learner = system["sparse"], system["free"], selector["learner"]
    if sparse is not None:
        sparse += SparseTerm.identity(tree, system["shift"])
        memory["images"] -= (sparse @ memory["directions"]) * (1.0 if free is None else free[:, None])
    samples = None
    if sampled := learner["sampled"]:
        # A matrix with no sketch gets its own images, against which a later check then sees any change.
        omega = gaussian_columns(tree, 2, 0)
        sketch = policy["buyer"]["samples"] or {"omega": omega, "images": sampled["matrix"](omega), "slack": 0.0}
        samples = {"size": None, **sketch, **sampled, "error": sampled["error"] / (sampled["norm"] or 1.0)}
    fitted = SPLINES if learner["weights"] and not sampled else DIAGONAL
    winner = (fitted, DIAGONAL, SPARSE, IDENTITY)[selector["winner"]]
    seen = selector["window"]["count"]
    learned = {
        "known": {"sparse": sparse, "free": free},
        "memory": memory,
        "selector": {
            "learner": learner if learner["model"] else learner | {"diagonal": None},
            "winner": winner,
            "multiple": selector["multiple"],
            "scores": {},
        },
        **{"seen": seen, "reviewed": seen, "begun": seen, "closed": len(memory["batches"])},
    }
    return {"learned": learned, "samples": samples, "credit": 0.1 * costs["krylov"] - costs["samples"]}
