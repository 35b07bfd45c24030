"""The mechanisms and the numbers that steer the learned Hessian. scripts/ablation.py shows what each one gains."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """They are no options: only tests and ablations change them."""

    # Models and corrections that can be left out.
    splines: bool = True
    rivals: bool = True  # R alone, and the identity
    scales: bool = True  # of the splines, for uneven meshes
    isolated: bool = True  # rows in which B is diagonal
    share: bool = True  # of R, where that is far above the Hessian
    structured: bool = True  # BFGS on B alone
    low_rank: bool = True

    # The finest cell, in spacings of the points. The diagonal covers the two octaves below it.
    cell: float = 2.0
    # A model is factored while the cube of its top front is under this many times the unknowns, as in 2D.
    front_work: float = 35e3
    # The newest pairs, to which the splines are fitted. Older ones show what the solve has already resolved.
    window: int = 16
    # The newest pairs, to which the diagonal is fitted, and over which the running scores are taken.
    judged: int = 8
    # A refit costs a factorization, so it waits for this many new pairs, and for this share of all so far.
    review_steps: int = 4
    review_share: float = 0.04
    # The splines wait for a solve of more steps than this. Before that they cost seconds, and far from the minimum a
    # better model gives Newton steps that the line search cuts.
    long_solve: int = 7
    # The diagonal gets this share of the curvature that it is fitted to. The directions in memory explain the rest.
    unexplained: float = 0.5
    # A rise of the splines' mismatch, over two reviews, which shows that a solve has come to the gaps in the data.
    leap: float = 4.0
    # The directions of an earlier solve are dropped if their curvature has changed by a factor of one more than this.
    most_change: float = 2.0
    # Any solve may be the last, so samples cost at most this share of the Krylov products so far.
    share_for_samples: float = 0.1
