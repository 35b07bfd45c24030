"""The inversion that the command line describes."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np

from ..common.direct import HAS_MUMPS
from ..common.distribute import WORLD, has_options
from ..common.groups import SINGLE_RANKS, Groups, chosen_groups
from ..common.plots import Maps
from ..common.problem import Problem
from ..common.regularizers import h1, total_variation
from ..common.spaces import Simplices
from . import NOISE
from .discretization import REACTION, Discretization
from .files import read_mesh, read_observations
from .meshes import Mesh, rows_of
from .model import Observations, SourceMisfit, simulate, true_source
from .observer import SPIKE_RANKS, Observer

_ALPHA = {"tv": 500.0, "h1": 25.0}  # near the least error of the result, at the default size and noise
_BOX_ALPHA = 5000.0  # the same for total variation in the 3D preset, where the weight above fits the noise itself
_SIDES = {2: (128, 32), 3: (72, 16)}  # by dimension: the default, and that of --small
_OBSERVATIONS = {2: 8000, 3: 3000}
_SPLIT_CELLS = 20_000  # on a smaller mesh, a split solve spends on messages what it saves in arithmetic
_SECTION_POINTS = 139  # along each side of the picture of a 3D field
_EXCLUSIVE = (("mesh", "side"), ("mesh", "preset"), ("data", "observations"), ("data", "finer_data"))


def repays_a_split(arguments: argparse.Namespace) -> bool:
    """Whether the solves are faster on a mesh that is split among the ranks. Collective."""
    if WORLD.size == 1 or has_options("state_"):  # they may ask for a solver that is serial
        return False
    mesh = _mesh(arguments, finer=False)
    return len(mesh.cells) >= _SPLIT_CELLS and (HAS_MUMPS if mesh.dim == 3 else WORLD.size <= SPIKE_RANKS)


def problem_of(arguments: argparse.Namespace) -> Problem:
    for pair in _EXCLUSIVE:
        if all(getattr(arguments, name) for name in pair):
            first, second = (f"--{name.replace('_', '-')}" for name in pair)
            raise ValueError(f"{second} has no meaning with {first}; drop one of them")
    groups = chosen_groups(arguments) or SINGLE_RANKS
    mesh = _mesh(arguments, finer=False)
    observations = arguments.observations or (500 if arguments.small else _OBSERVATIONS[mesh.dim])
    is_open = arguments.boundary == "open" if arguments.boundary else bool(arguments.data)
    if arguments.data:
        observations = read_observations(arguments.data, mesh.dim, arguments.noise or NOISE)
    elif not _truth(mesh, mesh.normalized(mesh.vertices)).any():
        remedy = "refine it, or give --data" if arguments.mesh else "raise --side"
        raise ValueError(f"the mesh is so coarse that the synthetic source misses all its vertices; {remedy}")
    elif arguments.finer_data:
        observations = _from_a_finer_mesh(arguments, mesh, observations, groups, is_open)

    discretization = Discretization(mesh, arguments.kappa, groups, is_open)
    space = discretization.triangles
    truth = np.zeros(len(space.points)) if arguments.data else _truth(mesh, space.points)
    tv = arguments.regularization == "tv"
    alpha = arguments.alpha or (_BOX_ALPHA if tv and arguments.preset == "3d" else _ALPHA[arguments.regularization])
    penalty = "Matérn prior" if arguments.uncertainty else "total variation" if tv else "H¹"
    source_unit = 1.0
    if arguments.data and isinstance(observations, Observations):
        # The source balances the reaction and the transport of the state.
        rate = REACTION + np.linalg.norm(mesh.normalized(mesh.vertices), axis=1).max()
        source_unit = rate * np.abs(observations.values).max()

    def regularizer() -> Any:
        """The default weights suit a source of about unit size, so the penalty sees it in such a unit."""
        return total_variation(space, alpha, arguments.beta, source_unit) if tv else h1(space, alpha / source_unit**2)

    misfit = SourceMisfit(discretization, truth, observations, arguments.noise or NOISE)
    return Problem(
        title=f"Source inversion in advection-diffusion, κ = {arguments.kappa:g}, {penalty}",
        space=space,
        truth=truth,
        misfit=misfit,
        make_regularizer=regularizer,
        view=Maps(Simplices.of(mesh.vertices, mesh.cells)) if mesh.dim == 2 else _middle_section(mesh),
        prior_length=mesh.extent / 4,
        prior_deviation=source_unit / 2,
        draw_hessian=mesh.dim == 2,
        write_paraview=mesh.write_paraview,
        split=discretization.layout,
        sample_cost=1 / groups.across.size,
        truth_known=not arguments.data,
        length_unit=mesh.extent,
    )


def _mesh(arguments: argparse.Namespace, finer: bool) -> Mesh:
    if arguments.mesh:
        mesh = read_mesh(arguments.mesh)
        return mesh.refined() if finer else mesh
    dim = 3 if arguments.preset == "3d" else 2
    side = arguments.side or _SIDES[dim][arguments.small]
    if dim == 2:
        return Mesh.square(2 * side if finer else side)
    return Mesh.slab(3 * side // 2 + 1 if finer else side)  # twice as fine would be eight times as large


def _truth(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """The true source at normalized points, stretched over the mesh's bounding box."""
    stretched = points * (mesh.extent / np.ptp(mesh.vertices, axis=0))
    return true_source(stretched.round(8))  # or the rounding of the coordinates would decide on the edge of a shape


def _from_a_finer_mesh(
    arguments: argparse.Namespace, mesh: Mesh, count: int, groups: Groups, is_open: bool
) -> Observations:
    rng = np.random.default_rng(0)
    points = mesh.random_points(count, rng)
    finer = Discretization(_mesh(arguments, finer=True), arguments.kappa, groups, is_open)
    observer = Observer(finer, points, "data_")
    observations = simulate(observer, _truth(mesh, finer.points), points, arguments.noise or NOISE, rng)
    observer.destroy()
    return observations


def _middle_section(mesh: Mesh) -> Maps:
    """The view of the plane halfway up a 3D mesh, or through its middle cell if that plane is empty."""
    lower, upper = mesh.vertices.min(axis=0), mesh.vertices.max(axis=0)
    height = (lower[2] + upper[2]) / 2
    grid = Simplices.grid(*np.linspace(lower[:2], upper[:2], _SECTION_POINTS).T)
    heights = mesh.vertices[:, 2][mesh.cells]
    if not ((heights.min(axis=1) < height) & (height <= heights.max(axis=1))).any():
        height = np.sort(heights.mean(axis=1))[len(heights) // 2]
    crossed = np.flatnonzero((heights.min(axis=1) <= height) & (height <= heights.max(axis=1)))
    cells, weights, depth = mesh.locate(np.column_stack([grid.points, np.full(len(grid.points), height)]), crossed)
    inside = Simplices.of(grid.points, grid.cells[np.isfinite(depth[grid.cells]).all(axis=1)])
    return Maps(inside, f"at z = {height:g}", cut=rows_of(weights, mesh.cells[cells], len(mesh.vertices)))
