"""``−∇·(κ ∇u) + v·∇u + c u = m``, with ``v = x``, assembled by scikit-fem on a serial mesh.

``∂u/∂n = 0`` where the flow leaves. The rest of the boundary has one of two conditions:

- *zero*, the paper's: ``u = 0``.
- *open*, Danckwerts's: ``κ ∂u/∂n = v·n (u − m/c)``. What flows in has the level ``m/c``, as if the source went on
  unchanged upstream. So a constant source gives a constant state, and data may have any background level.

The source is continuous P1.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from skfem import Basis, BilinearForm, ElementDG, ElementTetP1, ElementTriP1, FacetBasis, InteriorFacetBasis
from skfem.helpers import dot

from .meshes import Mesh

REACTION = 0.5
_PENALTY = 10.0  # of the interior penalty method, in units of κ over the height of a cell
_TANGENT = 1e-4  # the flow runs along a side if the sine of their angle is below this; files round their coordinates
_CHUNK = 8192  # tetrahedra that are assembled at once, so that their quadrature points stay in the cache


class Forms(NamedTuple):
    """The matrices of ``A u = M m``."""

    state: sp.csr_array
    source: sp.csr_array
    corners: np.ndarray  # the numbers of the state's unknowns at the corners of each cell


def interior_penalty(mesh: Mesh, kappa: float, is_open: bool) -> Forms:
    """A discontinuous P1 state in 2D, by the symmetric interior penalty method (Arnold, 1982) with upwinding."""
    triangles, broken = mesh.to_skfem(), ElementDG(ElementTriP1())
    states = Basis(triangles, broken, intorder=2)
    areas = states.dx.sum(axis=1)

    def inside(u: Any, w: Any, at: Any) -> Any:
        return kappa * dot(u.grad, w.grad) + (dot(at.x, u.grad) + REACTION * u) * w

    def on_edges(sides: list[Any], weight: np.ndarray | float = 1.0) -> sp.csr_array:
        """The terms on edges that have these one or two sides. The normal points away from the first."""
        penalty = _PENALTY * np.mean([side.dx.sum(axis=1) / (2 * areas[side.tind]) for side in sides], axis=0)

        def form(u: Any, w: Any, at: Any) -> Any:
            jump_u, jump_w = at.sign_u * u, at.sign_w * w
            fluxes = (dot(u.grad, at.n) * jump_w + dot(w.grad, at.n) * jump_u) / len(sides)
            inflow = np.maximum(-at.sign_w * dot(at.x, at.n), 0)
            return weight * ((kappa * penalty[:, None] + inflow) * jump_u * jump_w - kappa * fluxes)

        pairs = product(zip(sides, (1.0, -1.0), strict=False), repeat=2)
        return sum(_assembled(form, u, w, sign_u=sign_u, sign_w=sign_w) for (u, sign_u), (w, sign_w) in pairs)

    state = _assembled(inside, states)
    if len(mesh.cells) > 1:
        state += on_edges([InteriorFacetBasis(triangles, broken, side=side) for side in (0, 1)])
    source = _assembled(lambda m, w, at: m * w, states.with_element(ElementTriP1()), states)
    forms = Forms(state, source, states.element_dofs.T)
    if is_open:
        return _with_open_boundary(mesh, forms)
    boundary = FacetBasis(triangles, broken)
    middles, normals = (np.mean(each, axis=-1) for each in (boundary.global_coordinates(), boundary.normals))
    return forms._replace(state=state + on_edges([boundary], ~_leaves(middles.T, normals.T)[:, None]))


def streamline_upwind(mesh: Mesh, kappa: float, is_open: bool) -> Forms:
    """A continuous P1 state in 3D, with the test functions ``w + τ v·∇w`` of Brooks and Hughes (CMAME 32, 1982).

    On tetrahedra it has some twenty times fewer unknowns than a discontinuous state.
    """
    size = len(mesh.vertices)

    def mass(m: Any, w: Any, at: Any) -> Any:
        return m * (w + dot(at.upwind, w.grad))

    def transport(u: Any, w: Any, at: Any) -> Any:
        return kappa * dot(u.grad, w.grad) + dot(at.x, u.grad) * (w + dot(at.upwind, w.grad))

    parts = []
    for chunk in np.array_split(np.arange(len(mesh.cells)), len(mesh.cells) // _CHUNK + 1):
        piece, names = mesh.part(chunk)
        basis = Basis(piece.to_skfem(), ElementTetP1(), intorder=2)
        upwind = _stabilization(piece, kappa)[:, None] * np.asarray(basis.global_coordinates())
        parts.append([(_assembled(form, basis, upwind=upwind).tocoo(), names) for form in (mass, transport)])
    source, state = (_joined(each, size) for each in zip(*parts, strict=True))
    forms = Forms(state + REACTION * source, source, mesh.cells)
    if is_open:
        return _with_open_boundary(mesh, forms)
    cells, corners, middles, normals = _boundary(mesh)
    fixed = np.isin(np.arange(size), mesh.cells[cells, corners][~_leaves(middles, normals)])
    free = sp.diags_array(1.0 * ~fixed, format="csr")
    return Forms(free @ forms.state + sp.diags_array(1.0 * fixed, format="csr"), free @ source, mesh.cells)


def _assembled(form: Callable[..., Any], *bases: Any, **fields: Any) -> sp.csr_array:
    return sp.csr_array(BilinearForm(form).assemble(*bases, **fields))


def _joined(parts: tuple[tuple[sp.coo_array, np.ndarray], ...], size: int) -> sp.csr_array:
    """The sum of matrices that each come with the numbers of their unknowns in the whole."""
    entries = [(part.data, names[part.row], names[part.col]) for part, names in parts]
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sp.csr_array((values, (rows, columns)), (size, size))


def _stabilization(mesh: Mesh, kappa: float) -> np.ndarray:
    """Each cell's ``τ``: the shortest of the times of advection, diffusion and reaction, blended as Shakib does."""
    corners = mesh.vertices[mesh.cells]
    width = np.linalg.det(corners[:, 1:] - corners[:, :1]) ** (1 / mesh.dim)
    speed = np.linalg.norm(corners.mean(axis=1), axis=1)
    return ((2 * speed / width) ** 2 + (12 * kappa / width**2) ** 2 + REACTION**2) ** -0.5


def _with_open_boundary(mesh: Mesh, forms: Forms) -> Forms:
    """Add ``∫ |v·n| (u − m/c) w`` over the sides by which the flow enters, lumped at their corners."""
    cells, corners, middles, normals = _boundary(mesh)
    inflow = np.repeat(np.maximum(-(middles * normals).sum(axis=1), 0) / mesh.dim, mesh.dim)
    states, sources = forms.corners[cells, corners].ravel(), mesh.cells[cells, corners].ravel()
    return forms._replace(
        state=forms.state + sp.csr_array((inflow, (states, states)), forms.state.shape),
        source=forms.source + sp.csr_array((inflow / REACTION, (states, sources)), forms.source.shape),
    )


def _boundary(mesh: Mesh) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For each side of the boundary: its cell, its corners in that, its middle, and its outer normal times its area."""
    cells, opposite = mesh.boundary()
    corners = (opposite[:, None] + 1 + np.arange(mesh.dim)) % (mesh.dim + 1)
    places = mesh.vertices[mesh.cells[cells[:, None], corners]]
    edges = places - mesh.vertices[mesh.cells[cells, opposite]][:, None]
    # The sum of the inverse's columns is normal to the side, and its length is one over the cell's height.
    normals = np.linalg.inv(edges).sum(axis=2) * np.abs(np.linalg.det(edges))[:, None] / (mesh.dim - 1)
    return cells[:, None], corners, places.mean(axis=1), normals


def _leaves(middles: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Whether the flow leaves by each side."""
    sizes = np.linalg.norm(middles, axis=1) * np.linalg.norm(normals, axis=1)
    return (middles * normals).sum(axis=1) > _TANGENT * sizes
