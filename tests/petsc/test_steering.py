"""A pilot inside the user's trust-region method."""

import numpy as np
import pytest
import scipy.sparse as sp

import petsc_h2
from scattered import IDENTITY, LAPLACIAN, MISFIT, PENALTY, POINTS, ROUGH, N, make_ksp, relative, solve
from support import COMM, Counted, aij, grid_laplacian, grid_points, mine, shell


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["stcg", "nash", "cg"])
def test_the_method_makes_every_product_and_takes_no_more_than_our_own_cg(kind):
    ksp = make_ksp(steered := Counted(MISFIT + 100 * PENALTY), 100 * PENALTY, "h2", kind, "UNPRECONDITIONED", 1e-9)
    ksp.setMonitor(lambda ksp, *_: ksp.pc.apply(*reversed([ksp.getSolution().duplicate(), ksp.getRhs()])))
    assert relative(steered.matrix @ solve(ksp, ROUGH) - ROUGH, ROUGH) <= 1.01e-9
    assert steered.products == ksp.getIterationNumber()
    solver = petsc_h2.HessianSolver(POINTS[mine(N)], comm=COMM)
    solver.solve(steered.matrix[mine(N)], ROUGH[mine(N)], 100 * PENALTY[mine(N)], rtol=1e-9)
    assert steered.products <= solver.report.products
    solve(ksp, ROUGH)
    assert ksp.getIterationNumber() <= 2  # so it has learned every step, the last too


def test_it_stops_at_the_trust_radius(options):
    radius = options["ksp_cg_radius"] = 1e-3 * np.linalg.norm(np.linalg.solve(MISFIT + PENALTY, ROUGH))
    x = solve(make_ksp(operator := Counted(MISFIT + PENALTY), kind="stcg"), ROUGH)
    assert np.linalg.norm(x) == pytest.approx(radius)
    assert ROUGH @ x - x @ operator.matrix @ x / 2 > 0
    assert operator.products <= 8


@pytest.mark.parametrize("noise", [1e-7, 1e-4])
def test_inexact_products_do_not_stall_it(noise):
    class Noisy(Counted):
        rng = np.random.default_rng(0)

        def __call__(self, x):
            y = super().__call__(x)
            return y + noise * abs(y).mean() * self.rng.standard_normal(y.shape)

    ours, none = (Noisy(MISFIT + 1e-3 * (LAPLACIAN + IDENTITY)) for _ in range(2))
    x = solve(ksp := make_ksp(ours, 1e3 * PENALTY, kind="stcg", rtol=1e-10), ROUGH)
    solve(make_ksp(none, 1e3 * PENALTY, "none", "stcg", rtol=1e-10), ROUGH)
    assert ksp.getConvergedReason() > 0
    assert relative(ours.matrix @ x - ROUGH, ROUGH) <= 10 * noise
    assert ours.products < none.products


def test_a_differential_operator_with_no_pmat_costs_no_more_than_no_preconditioner():
    points, counts = grid_points(40), []
    weights = sp.diags_array(1 + 0.3 * np.sin(5 * points[:, 0]))
    matrix = sp.csr_array(weights @ grid_laplacian(40) @ weights + sp.diags_array(1.0 * (points[:, 0] == 0)))
    for pc in ("none", "h2"):
        ksp = make_ksp(Counted(MISFIT), None, pc, "stcg")
        ksp.setOperators(amat := shell(operator := Counted(matrix.toarray()), np.arange(1600.0)), amat)
        x, b = aij(matrix).createVecs()
        b.array[:] = np.exp(-30 * np.square(points - 0.5).sum(axis=1))
        ksp.solve(b, x)
        counts.append(operator.products)
    assert counts[1] <= 1.05 * counts[0]
