"""What kind of method a KSP is, as far as the PC must know."""

from __future__ import annotations

from typing import Any

# These have no residual to converge: they apply the PC as a fixed approximate inverse.
_NOT_KRYLOV = ("preonly", "none", "richardson", "chebyshev")
_TRUST_REGION = ("stcg", "nash", "gltr", "qcg")  # they ignore an initial guess, and stop at negative curvature
_NORMS = {0: "none", 1: "preconditioned", 2: "unpreconditioned", 3: "natural"}  # by KSPNormType


def is_krylov(ksp: Any) -> bool:
    """Whether the KSP is a Krylov method, whose products the PC can learn from."""
    return ksp.getType() not in _NOT_KRYLOV and ksp.getPCSide() != ksp.getPC().Side.SYMMETRIC


def is_like_cg(ksp: Any) -> bool:
    """Whether the KSP is a form of CG, and so is meant to descend on a quadratic: pipelined, flexible or truncated."""
    return ksp.getType().endswith(("cg", "cgrr", "cg2", "nash", "gltr")) and ksp.getType() != "bicg"


def has_trust_region(ksp: Any) -> bool:
    return ksp.getType() in _TRUST_REGION


def can_be_steered(ksp: Any) -> bool:
    """Whether it has the plain recurrence of CG, and a stopping test that a changing PC cannot fool."""
    return ksp.getType() in ("cg", "stcg", "nash") and norm_of(ksp) == "unpreconditioned"


def norm_of(ksp: Any) -> str:
    """The norm in which it tests its tolerances."""
    norm = _NORMS[ksp.getNormType()]
    return "natural" if norm == "preconditioned" and ksp.getType() in ("minres", "symmlq") else norm


def met_negative_curvature(ksp: Any) -> bool:
    return ended_by(ksp, "CONVERGED_NEG_CURVE", "CONVERGED_CG_NEG_CURVE", "DIVERGED_INDEFINITE_MAT")


def ended_by(ksp: Any, *names: str) -> bool:
    """Whether the KSP's converged reason has one of these names. Those with CONVERGED_CG are PETSc 3.18's."""
    return ksp.getConvergedReason() in [getattr(ksp.ConvergedReason, name, None) for name in names]


def require_suitable(ksp: Any) -> None:
    if ksp.getType() == "pipelcg":
        raise ValueError(
            "pipelcg restarts without end when its first direction is exact, as this PC makes it; "
            "use -ksp_type pipecg or cg"
        )
