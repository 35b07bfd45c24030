"""The picture of an inversion."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from .newton import Outcome
from .problem import Problem


def draw(problem: Problem, outcome: Outcome, path: Path) -> None:
    """The truth, the result, and the blocks of the compressed Hessian if there is one."""
    panels = 2 if outcome.blocks is None else 3
    figure = Figure(figsize=(4.8 * panels, 4.4), layout="constrained")
    axes = figure.subplots(1, panels)
    x, y = problem.mesh.vertices.T
    limits = {
        "vmin": min(problem.truth.min(), outcome.solution.min()),
        "vmax": max(problem.truth.max(), outcome.solution.max()),
    }
    for ax, title, values in zip(axes, ("Truth", "Result"), (problem.truth, outcome.solution), strict=False):
        field = ax.tripcolor(x, y, problem.mesh.cells, values, shading="gouraud", rasterized=True, **limits)
        ax.set(title=title, aspect="equal", xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    figure.colorbar(field, ax=axes[:2], shrink=0.85)
    if outcome.blocks is not None:
        figure.colorbar(_draw_blocks(axes[2], outcome.blocks), ax=axes[2], shrink=0.85, label="rank")
    figure.suptitle(problem.title)
    figure.savefig(path, dpi=130)


def _draw_blocks(ax: Axes, upper: np.ndarray) -> PatchCollection:
    blocks = np.concatenate([upper, upper[:, [1, 0, 3, 2, 4]]])
    dense = blocks[:, 4] < 0

    def patches(rows: np.ndarray) -> list[Rectangle]:
        return [Rectangle((col, row), width, height) for row, col, height, width, _ in rows]

    low_rank = PatchCollection(patches(blocks[~dense]), array=blocks[~dense, 4], cmap="YlGnBu", edgecolor="0.3", lw=0.3)
    low_rank.set_clim(0, max(1, blocks[:, 4].max()))
    ax.add_collection(low_rank)
    ax.add_collection(PatchCollection(patches(blocks[dense]), color="tab:red", lw=0.6))
    n = (blocks[:, 0] + blocks[:, 2]).max()
    ax.set(title="Misfit Hessian in tree order (dense blocks in red)", aspect="equal", xlim=(0, n), ylim=(n, 0))
    return low_rank
