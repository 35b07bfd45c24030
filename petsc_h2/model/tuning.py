"""The numbers that steer the learned Hessian, each with its reason."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    splines: bool = True
    structured: bool = True
    low_rank: bool = True
    shares: bool = True
    isolated: bool = True
    roughens: bool = True
    rejudge: bool = True
    stay: float = 1.0
    doubt: float = 2.0
    verbose: bool = False
    cell: float = 2.0
    window: int = 16
    review_steps: int = 4
    review_share: float = 0.04
    least_change: float = 0.1
    long_solve: int = 4
    long_later_solve: int = 7
    first_steps: int = 2
    scalings: int = 2
    least_diagonal_change: float = 0.7
    unexplained: float = 0.5
    judged: int = 8
    memory: float = 8
    leap: float = 4.0
    most_change: float = 2.0
    most_drift: float = 3.0
    outdated_from: int = 4
    same_hessian: float = 0.05
    most_directions: int = 1024
    memory_share: float = 0.5
    share_for_samples: float = 0.1
    least_samples: int = 192
    sketch_growth: float = 1.6
    b_spl: float = 1.0
    b_dia: float = 1.0
    b_pma: float = 1.0
    b_ide: float = 1.0

    def __post_init__(self):
        import os

        for word in os.environ.get("TUNE", "").split():
            key, value = word.split("=")
            getattr(self, key)
            object.__setattr__(self, key, eval(value))

    def bias(self, name):
        import math

        return math.log({"the f": self.b_spl, "a fit": self.b_dia, "Pmat ": self.b_pma, "the i": self.b_ide}[name[:5]])
