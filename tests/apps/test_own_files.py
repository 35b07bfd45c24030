"""``advection --mesh``, alone and with ``--data``."""

import argparse
import json
from dataclasses import replace

import meshio
import numpy as np
import pytest

from optional import needs_mfem
from petsc_h2_apps import advection
from petsc_h2_apps.advection.cutting import simplices
from petsc_h2_apps.advection.discretization import Discretization
from petsc_h2_apps.advection.files import read_mesh
from petsc_h2_apps.advection.inversion import _middle_section
from petsc_h2_apps.advection.meshes import Mesh
from petsc_h2_apps.common.inversion import invert
from petsc_h2_apps.common.newton import choose_h2
from petsc_h2_apps.common.uncertainty import with_prior
from support import command

# A square of side 2, as a quadrilateral and two triangles, one of them clockwise. Vertex 7 is in no cell.
GMSH = """$MeshFormat
2.2 0 8
$EndMeshFormat
$Nodes
7
1 -1 -1 0
2 0 -1 0
3 1 -1 0
4 1 1 0
5 0 1 0
6 -1 1 0
7 9 9 0
$EndNodes
$Elements
3
1 3 2 1 1 1 2 5 6
2 2 2 1 1 2 3 4
3 2 2 1 1 2 5 4
$EndElements
"""
# The two triangles now meet in the middle of the quadrilateral's side.
HANGING = GMSH.replace("7 9 9 0", "7 0 0 0").replace("1 1 2 3 4", "1 1 2 3 7").replace("1 1 2 5 4", "1 1 7 5 4")
# A triangle of area 4 at a height of 5, which is in a physical group, and one of its sides, which is not.
SAVE_ALL = """$MeshFormat\n4.1 0 8\n$EndMeshFormat
$Entities\n0 1 1 0\n1 0 0 5 4 0 5 0 0\n1 0 0 5 4 2 5 1 1 0\n$EndEntities
$Nodes\n1 3 1 3\n2 1 0 3\n1\n2\n3\n0 0 5\n4 0 5\n0 2 5\n$EndNodes
$Elements\n2 2 1 2\n1 1 1 1\n1 1 2\n2 1 2 1\n2 1 2 3\n$EndElements
"""
CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1.0]])


def volumes(mesh):
    corners = mesh.vertices[mesh.cells]
    return np.linalg.det(corners[:, 1:] - corners[:, :1]) / (2 if mesh.dim == 2 else 6)


def save(path, mesh, size=1.0, corner=0.0):
    points = np.pad(mesh.vertices, ((0, 0), (0, 3 - mesh.dim))) * size + corner
    meshio.write_points_cells(path, points, {"triangle" if mesh.dim == 2 else "tetra": mesh.cells})
    return path


def test_a_gmsh_file_from_windows_with_mixed_cells(tmp_path):
    (tmp_path / "a.txt").write_text(GMSH, "utf-8-sig", newline="\r\n")
    mesh = read_mesh(tmp_path / "a.txt").refined()
    assert volumes(mesh) == pytest.approx([0.25] * 16)
    assert np.abs(mesh.vertices).max() == 1


def test_gmsh_with_all_elements_saved(tmp_path):
    (tmp_path / "a.msh").write_text(SAVE_ALL)
    assert volumes(read_mesh(tmp_path / "a.msh")) == pytest.approx([4])


@pytest.mark.parametrize("name", ["a.vtk", "a.vtu", "a.inp"])
def test_a_volume_with_the_cells_of_its_boundary(tmp_path, name):
    cells = {"line": [[0, 1]], "hexahedron": [range(8)], "triangle": [[0, 1, 2]]}
    meshio.write_points_cells(tmp_path / name, CUBE * [3, 2, 1], cells)
    assert volumes(read_mesh(tmp_path / name)) == pytest.approx([1] * 6)


@needs_mfem
def test_curved_hexahedra_in_the_format_of_mfem(tmp_path):
    from petsc_h2_apps.common.mfem_support import mfem

    bricks = mfem.Mesh.MakeCartesian3D(2, 2, 1, mfem.Element.HEXAHEDRON, 3.0, 2.0, 1.0)
    bricks.SetCurvature(2)
    bricks.Print(str(tmp_path / "a.mesh"))
    assert volumes(read_mesh(tmp_path / "a.mesh")) == pytest.approx([0.25] * 24)


@pytest.mark.parametrize("seed", range(20))
def test_cells_of_every_shape_are_cut_so_that_they_fit_in_any_numbering(seed):
    """A cube, with a pyramid on top, a wedge and a tetrahedron beside it, and a second-order cube below."""
    more = [[0.5, 0.5, 4], [2, 0, 0], [2, 1, 0], [2, 0, 1]]
    points = np.vstack([CUBE, more, CUBE[:4] - [0, 0, 1], np.full((12, 3), np.nan)])
    cells = {"hexahedron": range(8), "pyramid": [4, 5, 6, 7, 8], "wedge": [1, 9, 5, 2, 10, 6], "tetra": [5, 9, 6, 11]}
    cells["hexahedron20"] = [0, 1, 2, 3, *range(12, 28)]
    order = np.random.default_rng(seed).permutation(len(points))
    if {order[5], order[10]} & {order[[5, 6, 9, 10]].min()}:  # the wedge's slope is cut across the tetrahedron's face
        del cells["tetra"]
    blocks = [(name, 3, order[np.array([each] * 2)]) for name, each in cells.items()]  # Gmsh may repeat cells
    mesh = Mesh(*simplices(points[np.argsort(order)], blocks))
    assert volumes(mesh).min() > 0
    assert volumes(mesh).sum() == pytest.approx(3.5 + ("tetra" in cells) / 6)
    assert not len(mesh.seams())


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize(("dent", "area"), [(0.5, 1), (1, 2)])
def test_a_quadrilateral_that_is_not_convex(turns, dent, area):
    points = np.array([[0, 0], [2, 0], [dent, dent], [0, 2]])
    mesh = Mesh(*simplices(points, [("quad", 2, np.roll([range(4)], turns))]))
    assert volumes(mesh) == pytest.approx([area / 2] * 2)


def test_a_folded_mesh_has_seams():
    square = Mesh.square(6)
    assert not len(square.seams())
    square.vertices[24] += [0.3, 0.05]
    assert len(Mesh(*simplices(square.vertices, [("triangle", 2, square.cells)])).seams())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,u\n0,0,1\n", "damaged, or of an unknown format"),
        (GMSH[:-30], "damaged, or of an unknown format"),
        (GMSH.replace("4 1 1 0", "4 1 1 1"), "2D cells in 3D space"),
        (GMSH.replace("3 1 -1 0", "3 0.5 0 0"), "no volume"),
        (SAVE_ALL.replace("2 1 2 1\n2 1 2 3", "1 1 1 1\n2 2 3"), "no 2D or 3D cells"),
        (HANGING, r"without sharing a whole side, near \(0, "),
    ],
    ids=["a table", "cut short", "a surface", "a flat cell", "only lines", "a hanging node"],
)
def test_a_mesh_that_does_not_fit(tmp_path, text, message):
    (tmp_path / "a.msh").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_mesh(tmp_path / "a.msh")


def problem_from(words):
    advection.add_arguments(parser := argparse.ArgumentParser())
    return advection.make_problem(parser.parse_args(words.split()))


def solved(problem):
    return invert(problem, choose_h2, say=lambda line: None)


def rounded_basin(dim):
    """The flow enters it, and runs along some of its sides."""
    box = Mesh.square(12) if dim == 2 else Mesh.slab(6)
    return box.part(np.flatnonzero(np.linalg.norm(box.centres()[:, :2] - 0.5, axis=1) < 0.5))[0]


@pytest.mark.parametrize("job", ["data", "synthetic", "prior"])
@pytest.mark.parametrize("dim", [2, 3])
def test_moving_and_rescaling_a_mesh_with_its_data_does_not_change_the_fit(tmp_path, dim, job):
    mesh, results = rounded_basin(dim), []
    points = np.vstack([mesh.random_points(60, np.random.default_rng(0)), mesh.vertices[::7]])
    for size, corner, unit in ((1.0, [0, 0, 0], 1.0), (437.3, [5.1e5, 4.9e6, -80], 3.7e-6)):
        words = f"--mesh {save(tmp_path / 'a.vtu', mesh, size, corner)} --observations 200"
        if job != "synthetic":
            table = np.column_stack([points * size + corner[:dim], unit * (1 + points.prod(axis=1))])
            np.savetxt(tmp_path / "a.txt", table)
            words = words.replace("--observations 200", f"--data {tmp_path}/a.txt")
        problem = replace(problem_from(words), gradient_reduction=1e-10)
        solution = solved(with_prior(problem, 0.3 * size) if job == "prior" else problem).solution
        results.append(solution if job == "synthetic" else solution / unit)
    assert results[1] == pytest.approx(results[0], abs=1e-4)
    assert results[0].max() > 0.5


@pytest.mark.parametrize("dim", [2, 3])
def test_data_with_a_background_level_are_fitted_to_their_noise(tmp_path, dim):
    mesh, rng = rounded_basin(dim), np.random.default_rng(0)
    points = mesh.random_points(300, rng)
    heads = 100 + 5 * points[:, 0] - 3 * points[:, 1] + 0.1 * rng.standard_normal(300)
    np.savetxt(tmp_path / "a.txt", np.column_stack([points, heads]))
    words = f"--mesh {save(tmp_path / 'a.vtu', mesh)} --data {tmp_path}/a.txt --noise 0.001"
    assert solved(problem_from(words)).misfit_over_noise < 1.3
    assert solved(problem_from(f"{words} --boundary zero --regularization h1")).misfit_over_noise > 3


@pytest.mark.parametrize(
    ("words", "remedy"), [("--mesh {}", "refine it, or give --data"), ("--side 1", "raise --side")]
)
def test_a_mesh_too_coarse_for_the_synthetic_source(tmp_path, words, remedy):
    with pytest.raises(ValueError, match=remedy):
        problem_from(words.format(save(tmp_path / "a.vtu", Mesh.square(1))))


def test_a_mesh_that_is_empty_halfway_up_is_drawn_elsewhere():
    slab = Mesh.slab(4)
    both = np.vstack([slab.vertices, slab.vertices + np.array([0, 0, 1])])
    view = _middle_section(Mesh(both, np.vstack([slab.cells, slab.cells + len(slab.vertices)])))
    assert 1 < (view.cut @ both[:, 2]).max() < 1.25


def test_a_point_outside_the_mesh_is_named():
    square, corner = Mesh.square(2), np.array([5e5, 4.1e6])
    points = corner + np.array([[1, 1], [1.5, 0.5], [0, 0.5]])
    with pytest.raises(ValueError, match=r"1 of 3 .* number 2, at \(500001.5, 4100000.5\)"):
        Discretization(Mesh(square.vertices + corner, square.cells), 0.1).observation_matrix(points)


@pytest.mark.mpiexec
@pytest.mark.slow
def test_a_user_inverts_their_own_observations_on_their_own_mesh(tmp_path):
    """``u = x y`` solves the equation for the source ``2.5 x y``, but for thin layers at the boundary."""
    save(tmp_path / "own.vtu", Mesh.square(10), [200, 100, 0], 1000)
    points = np.random.default_rng(0).random((400, 2))
    table = np.column_stack([points.prod(axis=1), points * [200, 100] + 1000])
    np.savetxt(tmp_path / "own.csv", table, delimiter=",", header="u,x,y")
    status, output = command(
        "--mesh own.vtu --data own.csv --regularization h1 --split domain --no-baselines", tmp_path, ranks=2
    )
    assert status == 0, output
    results = json.loads((tmp_path / "advection.json").read_text())
    assert (results["unknowns"], results["error"]) == (11 * 11, None)
    assert "fields.vtu" in (tmp_path / "advection_paraview" / "advection_paraview.pvd").read_text()
    written = meshio.read(tmp_path / "advection_paraview" / "fields.vtu")
    source = 2.5 * ((written.points[:, :2] - 1000) / [200, 100]).prod(axis=1)
    assert np.linalg.norm(written.point_data["Result"] - source) < 0.05 * np.linalg.norm(source)
