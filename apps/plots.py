"""The picture of a solve."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from petsc4py import PETSc

import petsc_h2

from .triangles import Triangles


def draw(
    path: Path, title: str, mesh: Triangles, fields: dict[str, np.ndarray], matrix: petsc_h2.H2Matrix | None
) -> None:
    """The fields on one colour scale, and the blocks of a matrix if there is one. Collective."""
    panels = len(fields) + (matrix is not None)
    figure = Figure(figsize=(4.8 * panels, 4.4), layout="constrained")
    axes = figure.subplots(1, panels, squeeze=False)[0]
    if matrix is not None:
        matrix.plot(axes=axes[-1])
    if PETSc.COMM_WORLD.rank > 0:
        return
    (x, y), values = mesh.vertices.T, np.array(list(fields.values()))
    for ax, (name, field) in zip(axes, fields.items(), strict=False):
        colours = ax.tripcolor(
            x, y, mesh.cells, field, shading="gouraud", rasterized=True, vmin=values.min(), vmax=values.max()
        )
        ax.set(title=name, aspect="equal", xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    figure.colorbar(colours, ax=axes[: len(fields)], shrink=0.85)
    figure.suptitle(title)
    figure.savefig(path, dpi=130)
