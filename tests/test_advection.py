import re

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

from petsc_h2_apps.advection.discretization import REACTION, Discretization
from petsc_h2_apps.advection.model import SourceMisfit, true_source
from petsc_h2_apps.distribute import local_part
from petsc_h2_apps.regularizers import H1, TotalVariation
from support import cloud, command


@pytest.mark.parametrize("kappa", [1e-1, 1e-3])
def test_the_state_converges_at_second_order(kappa):
    def exact(points):
        (sx, sy), (cx, cy), (x, y) = np.sin(np.pi / 2 * points.T), np.cos(np.pi / 2 * points.T), points.T
        return sx * sy, (kappa * np.pi**2 / 2 + REACTION) * sx * sy + np.pi / 2 * (x * cx * sy + y * sx * cy)

    errors, points = [], cloud(500)
    for side in (16, 32):
        model = Discretization(side, kappa)
        state = spsolve(model.state_matrix, model.source_matrix @ exact(model.triangles.vertices)[1])
        errors.append(np.linalg.norm(model.observation_matrix(points) @ state - exact(points)[0]))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.25)


@pytest.mark.mpi
def test_the_misfit_is_its_own_taylor_series_and_the_truth_fits_to_the_noise():
    model = Discretization(8, 1e-2)
    truth = true_source(model.triangles.vertices)
    misfit = SourceMisfit(model, truth, 600, 0.01)
    m, step, gradient, curvature = (misfit._source.createVecRight() for _ in range(4))
    m.array[:], step.array[:] = local_part(m, truth), local_part(m, 0.01 * cloud(len(truth), 1)[:, 0])
    value = misfit.value_and_gradient(m, gradient)
    misfit.hessian_product(step, curvature)
    predicted = value + gradient.dot(step) + 0.5 * curvature.dot(step)
    assert misfit.value_and_gradient(m + step, gradient) == pytest.approx(predicted, rel=1e-10)
    assert value == pytest.approx(600 / 2, rel=0.2)


def test_the_regularizers_of_a_plane():
    mesh = Discretization(40, 1.0).triangles
    plane, mean_square = mesh.vertices @ [3.0, 4.0], 3 + 6 + 16 / 3
    assert H1(mesh, 2.0).value_and_gradient(plane)[0] == pytest.approx(25 + mean_square, rel=1e-3)
    assert TotalVariation(mesh, 2.0, 11.0).value_and_gradient(plane)[0] == pytest.approx(12 + mean_square, rel=1e-3)


@pytest.mark.parametrize("make", [lambda mesh: H1(mesh, 2.0), lambda mesh: TotalVariation(mesh, 2.0, 0.1)])
def test_the_regularizers_against_finite_differences(make):
    regularizer, h = make(Discretization(6, 1.0).triangles), 1e-6
    m, step = cloud(49).T
    for _ in range(2):  # at a fixed point the dual settles, and the Newton matrix is the Hessian
        hessian = regularizer.hessian(m)
    (above, pull_above), (below, pull_below) = (regularizer.value_and_gradient(m + t * step) for t in (h, -h))
    assert regularizer.value_and_gradient(m)[1] @ step == pytest.approx((above - below) / (2 * h), rel=1e-6)
    assert np.allclose(hessian @ step, (pull_above - pull_below) / (2 * h), atol=1e-6)
    assert np.linalg.eigvalsh(regularizer.hessian(5 * step).toarray())[0] > 0


def table(output):
    rows = re.findall(r"^(\S.*?) +(\d+) +[\d.]+ +\d+ +(\S+)  (yes|no)", output, re.MULTILINE)
    return {name: (int(products), float(objective), verdict) for name, products, objective, verdict in rows}


@pytest.mark.parametrize(("ranks", "regularization"), [(1, "h1"), (2, "tv")])
def test_the_main_job(tmp_path, ranks, regularization):
    status, output = command(f"advection --small --regularization {regularization} -options_left", tmp_path, ranks)
    assert status == 0, output
    products, objectives, verdicts = zip(*table(output).values(), strict=True)
    assert verdicts == ("yes",) * 3
    assert objectives == pytest.approx([objectives[0]] * 3, rel=1e-6)
    assert products[0] < min(products[1:])
    assert "There are no unused options" in output
    assert (tmp_path / "advection.png").read_bytes().startswith(b"\x89PNG")


def test_petsc_options_pass_through_and_failure_shows_in_the_status(tmp_path):
    status, output = command("--small -tao_max_it 7 --baseline-budget 10 -tao_nls_pc_h2_monitor", tmp_path)
    assert status == 1
    assert "has not moved" in output
    assert table(output)["none"][::2] == (10, "no")
    assert "A baseline stops at 10 products" in output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--sid 3", "no option --sid"),
        ("--side x", "not a positive integer"),
        ("waves", "no application 'waves'"),
        ("--output nowhere/a.png", "cannot write"),
        ("--small -tao_type bogus", "PETSc refused an option"),
        ("--small -tao_nls_pc_h2_rtol 7", "-tao_nls_pc_h2_rtol is '7'"),
    ],
)
def test_bad_arguments(tmp_path, arguments, message):
    status, output = command(arguments, tmp_path, ranks=2)
    assert status == 2
    assert output.count(message) == 1
