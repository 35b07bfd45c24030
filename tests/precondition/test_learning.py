"""The PC with no tolerance, in Krylov solves."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

import petsc_h2
from petsc_h2.model import embedding, models
from petsc_h2.model.tuning import Tuning
from petsc_h2.petsc.pc import state_inside
from petsc_h2.precondition.learned import LearnedHessian
from support import (
    WORLD,
    Counted,
    aij,
    cloud,
    covariance,
    entries,
    graph_laplacian,
    messages,
    mine,
    relative_error,
    shell,
    whole,
)

pytestmark = pytest.mark.mpi

N = 600
POINTS = cloud(N)
RNG = np.random.default_rng(0)
ROTATION = np.linalg.qr(RNG.standard_normal((N, N)))[0]
PENALTY = sp.csr_array(graph_laplacian(POINTS) + 1e-2 * sp.eye_array(N))
MISFIT = 100 * np.linalg.matrix_power(covariance(POINTS, 0.05), 2)
BUMPS = np.exp(-np.square(POINTS[:, None] - cloud(20, seed=3)).sum(axis=2) / 0.01)
SCALES = np.exp(3 * RNG.standard_normal(N))


def with_spectrum(values):
    """Its eigenvectors are random, so no block has low rank."""
    return (ROTATION * np.resize(values, N)) @ ROTATION.T


def make_ksp(operator, pmat=None, pc="h2", kind="cg", steered=True):
    ksp = PETSc.KSP().create()
    ksp.setOperators(shell(operator, POINTS), None if pmat is None else aij(pmat))
    ksp.setType(kind)
    if kind == "cg" and steered:
        ksp.setNormType(ksp.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=1e-8, max_it=3000)
    ksp.pc.setType(pc)
    ksp.setFromOptions()
    return ksp


def solve(ksp, operator, seed=1, start=None):
    """Solve, check the true residual, and return the products."""
    rhs, before = np.random.default_rng(seed).standard_normal(N), operator.products
    x, b = ksp.getOperators()[0].createVecs()
    b.array[:] = rhs[mine(N)]
    if start is not None:
        x.array[:] = start[mine(N)]
        ksp.setInitialGuessNonzero(True)
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0
    assert np.linalg.norm(operator.matrix @ whole(x.array_r) - rhs) < 1e-5 * np.linalg.norm(rhs)
    return operator.products - before


def products(matrix, pmat, pc):
    operator = Counted(np.asarray(matrix))
    return solve(make_ksp(operator, pmat, pc), operator)


HARD_TO_BEAT = {
    "identity": lambda: (np.eye(N), None),
    "eight eigenvalues": lambda: (with_spectrum(np.geomspace(1, 1e5, 8)), None),
    "incompressible": lambda: (with_spectrum(np.linspace(1, 3e3, N)), None),
    "incompressible and long": lambda: (with_spectrum(np.geomspace(1, 1e4, N)), None),
    "Pmat is exact": lambda: (1e4 * PENALTY.toarray(), PENALTY),
    "Pmat plus low rank": lambda: (PENALTY + 100 * BUMPS @ BUMPS.T, PENALTY),
    "Pmat is only equivalent": lambda: (
        np.sqrt(np.outer(SCALES, SCALES)) * with_spectrum(np.geomspace(1, 30, N)),
        sp.diags_array(SCALES),
    ),
    "Pmat misleads": lambda: (with_spectrum(np.linspace(1, 10, N)), sp.diags_array(SCALES)),
}


@pytest.mark.parametrize("name", HARD_TO_BEAT)
def test_it_is_never_far_behind_pmat_or_no_preconditioner(name):
    matrix, pmat = HARD_TO_BEAT[name]()
    rivals = ["none"] * (name != "Pmat is only equivalent") + ["redundant"] * (
        pmat is not None and name != "Pmat misleads"
    )
    assert products(matrix, pmat, "h2") <= 1.1 * min(products(matrix, pmat, pc) for pc in rivals) + 20


def test_it_wins_on_informative_data():
    assert 1.5 * products(MISFIT + PENALTY, PENALTY, "h2") < min(
        products(MISFIT + PENALTY, PENALTY, pc) for pc in ("none", "redundant")
    )


def test_a_misfit_of_low_rank_costs_about_its_rank():
    assert products(PENALTY + 1e4 * BUMPS @ BUMPS.T, PENALTY, "h2") <= BUMPS.shape[1] + 12


@pytest.mark.slow
def test_many_solves_buy_samples_and_become_cheap(options):
    options["pc_h2_recycle"] = 32
    operator = Counted(MISFIT + PENALTY)
    ksp, counts = make_ksp(operator, PENALTY), []
    while not counts or (sketch := state_inside(ksp.pc).preconditioner.bought()[0]) is None:
        counts.append(solve(ksp, operator, len(counts)))
        assert len(counts) < 80
    assert sketch.columns == 184  # and eight products have measured the error
    assert 0.1 * (sum(counts) - 192) >= 192  # even if this solve were the last, they would have cost only a tenth
    later = [solve(ksp, operator, seed) for seed in range(100, 108)]
    assert 4 * later[-1] < counts[0]
    assert state_inside(ksp.pc).preconditioner.bought()[1] is not None


@pytest.fixture
def factored(monkeypatch):
    """Gains an item at each factorization."""
    calls = []

    def counted(function, *given):
        calls.append(None)
        return function(*given)

    for module, name in ((models, "factorize"), (embedding, "FrontalFactor")):
        monkeypatch.setattr(module, name, partial(counted, getattr(module, name)))
    return calls


@pytest.mark.parametrize("growth", [0.0, 0.05])
@pytest.mark.parametrize("splines", [False, True])
def test_a_newton_step_factors_only_for_a_new_pmat_or_a_refit(growth, splines, factored, monkeypatch):
    monkeypatch.setattr(LearnedHessian, "tuning", Tuning(splines=splines))
    operator = Counted(MISFIT + PENALTY)
    ksp = make_ksp(operator, PENALTY)
    before = solve(ksp, operator)
    factored.clear()
    for step in range(1, 11):
        operator.matrix = MISFIT + (1 + growth * step) * PENALTY
        ksp.setOperators(ksp.getOperators()[0], aij((1 + growth * step) * PENALTY))
        ksp.setTolerances(rtol=1e-2)
        x, b = ksp.getOperators()[0].createVecs()
        b.array[:] = np.random.default_rng(step).standard_normal(N)[mine(N)]
        ksp.solve(b, x)
        assert ksp.getConvergedReason() > 0
    refits = (operator.products - before) // Tuning.review_steps if splines else 5
    assert len(factored) <= 10 * bool(growth) + refits


def test_a_change_of_pmat_in_the_rows_of_one_rank_is_seen():
    operator = Counted(1e4 * PENALTY.toarray())
    ksp = make_ksp(operator, 1e4 * PENALTY)
    solve(ksp, operator)
    changed = sp.csr_array(1e4 * PENALTY + sp.diags_array(1e6 * SCALES * (np.arange(N) < 100)))
    operator.matrix = changed.toarray()
    ksp.setOperators(ksp.getOperators()[0], aij(changed))
    assert solve(ksp, operator, seed=2) <= 3


def test_a_budget_bounds_the_products_before_a_solve(options):
    options["pc_h2_max_products"] = 30
    operator = Counted(MISFIT + PENALTY)
    ksp = make_ksp(operator, PENALTY, steered=False)
    assert solve(ksp, operator) - ksp.getIterationNumber() == 30


def test_a_lag_builds_at_fixed_intervals(options):
    options["pc_h2_lag"] = 3
    operator = Counted(MISFIT + PENALTY)
    ksp, built = make_ksp(operator, PENALTY), []
    for _ in range(5):
        ksp.getOperators()[0].assemble()
        built.append(solve(ksp, operator) > ksp.getIterationNumber())
    assert built == [True, False, False, True, False]


def test_get_matrix_is_accurate_and_its_products_are_not_lost():
    operator = Counted(MISFIT + PENALTY)
    ksp = make_ksp(operator, PENALTY)
    first = solve(ksp, operator)
    matrix = petsc_h2.get_matrix(ksp.pc)
    assert relative_error(entries(matrix) - PENALTY, MISFIT) <= 1e-4
    assert petsc_h2.get_matrix(ksp.pc) is matrix
    assert 4 * solve(ksp, operator, seed=2) < first


def test_get_matrix_follows_each_set_up():
    operator = Counted(MISFIT + PENALTY)
    ksp = make_ksp(operator, PENALTY)
    for factor in (1, 3):
        operator.matrix = factor * (MISFIT + PENALTY)
        ksp.getOperators()[1].scale(factor)
        ksp.pc.setUp()
        assert relative_error(entries(petsc_h2.get_matrix(ksp.pc)), operator.matrix) <= 1e-4
    assert 4 * solve(ksp, operator) < products(operator.matrix, 3 * PENALTY, "h2")


def pc_matrix(ksp):
    block = PETSc.Mat().createDense((ksp.getOperators()[0].getSizes()[0], (None, N))).setUp()
    block.getDenseArray()[:] = np.eye(N)[mine(N)]
    block.assemble()
    ksp.pc.matApply(block, result := block.duplicate())
    return whole(result.getDenseArray())


def test_after_running_ahead_the_pc_is_a_fixed_positive_definite_matrix():
    operator, seen = Counted(MISFIT + PENALTY), []
    ksp = make_ksp(operator, PENALTY, steered=False)
    solve(ksp, operator)
    ksp.setMonitor(lambda ksp, *_: seen.append(pc_matrix(ksp)))
    solve(ksp, operator, seed=2)
    assert len(seen) > 1
    assert np.array_equal(seen[0], seen[-1])
    assert relative_error(seen[0].T, seen[0]) < 1e-7
    assert np.linalg.eigvalsh(seen[0])[0] > 0


def test_outside_a_solve_it_is_an_accurate_inverse():
    operator = Counted(MISFIT + 1e3 * PENALTY)
    ksp = make_ksp(operator, 1e3 * PENALTY)
    solve(ksp, operator)
    assert relative_error(pc_matrix(ksp), np.linalg.inv(operator.matrix)) < 0.01


@pytest.mark.parametrize("kind", ["gmres", "fgmres", "minres", "bcgs", "fcg", "pipecg", "cr", "gltr"])
def test_other_krylov_methods(kind):
    operator = Counted(MISFIT + PENALTY)
    ksp = make_ksp(operator, PENALTY, kind=kind)
    assert solve(ksp, operator) < products(MISFIT + PENALTY, PENALTY, "none")


@pytest.mark.parametrize("kind", ["minres", "gmres", "cg"])
@pytest.mark.slow
def test_a_system_that_is_not_positive_definite_is_compressed_once(kind):
    operator = Counted(-with_spectrum([1, 2, 3] if kind == "cg" else [1, 2, -1, -2]))
    ksp = make_ksp(operator, PENALTY, kind=kind, steered=False)
    assert solve(ksp, operator) < N + 30
    assert solve(ksp, operator, seed=2) <= 5


@pytest.mark.parametrize("steered", [False, True])
def test_an_initial_guess_and_a_zero_right_hand_side(steered):
    operator = Counted(MISFIT + PENALTY)
    ksp = make_ksp(operator, PENALTY, steered=steered)
    x, b = ksp.getOperators()[0].createVecs()
    ksp.solve(b, x)
    assert (x.norm(), operator.products) == (0, 0)
    truth = np.linalg.solve(operator.matrix, np.random.default_rng(1).standard_normal(N))
    assert solve(ksp, operator, start=truth * (1 + 1e-6 * SCALES**0.1)) < 0.7 * products(
        MISFIT + PENALTY, PENALTY, "h2"
    )
    assert steered or ksp.getIterationNumber() == 1


def test_an_operator_that_changes_in_secret():
    operator = Counted(MISFIT + PENALTY)
    ksp = make_ksp(operator, PENALTY)
    first = solve(ksp, operator)
    operator.matrix = 0.01 * MISFIT + PENALTY
    assert solve(ksp, operator, seed=2) < 2 * first


def test_a_pc_for_reuse_is_built_once_in_full():
    operator = Counted(MISFIT + PENALTY)
    ksp = make_ksp(operator, PENALTY)
    first = solve(ksp, operator)
    ksp.pc.setReusePreconditioner(True)
    solve(ksp, operator, seed=2)
    ksp.getOperators()[0].assemble()
    assert solve(ksp, operator, seed=3) == ksp.getIterationNumber() < first / 4


@pytest.mark.parametrize("noise", [1e-7, 1e-3])
def test_noisy_products_are_no_asymmetry_and_do_not_hold_the_pilot(noise):
    class Noisy(Counted):
        def __call__(self, x):
            exact = super().__call__(x)
            return exact * (1 + noise * np.random.default_rng(self.products).standard_normal(exact.shape))

    def count(pc):
        operator = Noisy(with_spectrum(np.linspace(1, 10, N)))
        ksp = make_ksp(operator, sp.eye_array(N), pc)
        x, b = ksp.getOperators()[0].createVecs()
        for seed in range(4):
            b.array[:] = np.random.default_rng(seed).standard_normal(N)[mine(N)]
            ksp.solve(b, x)
            assert ksp.getConvergedReason() > 0
        return operator.products

    assert count("h2") < 2 * count("none")


def test_the_pilot_heeds_an_absolute_tolerance():
    def count(atol):
        operator = Counted(with_spectrum(np.geomspace(1, 100, N)))
        ksp = make_ksp(operator)
        ksp.setNormType(ksp.NormType.PRECONDITIONED)
        ksp.setTolerances(rtol=1e-30, atol=atol)
        x, b = ksp.getOperators()[0].createVecs()
        b.set(1)
        ksp.solve(b, x)
        assert np.linalg.norm(whole(x.array_r) - np.linalg.solve(operator.matrix, np.ones(N))) < 30 * atol
        return operator.products

    assert 2 * count(1e-2) < count(1e-9)


@pytest.mark.parametrize("penalty", [1e8, 1e30])
def test_rows_pinned_by_a_penalty(penalty):
    sparse = sp.csr_array(PENALTY + sp.diags_array(penalty * (POINTS[:, 0] < 0.05)))
    assert products(MISFIT + sparse, sparse, "h2") < 1.3 * products(MISFIT + PENALTY, PENALTY, "h2")


def test_a_singular_pmat():
    singular = graph_laplacian(POINTS)
    assert products(MISFIT + singular, singular, "h2") < 1.3 * products(MISFIT + PENALTY, PENALTY, "h2")


@pytest.mark.parametrize(("fault", "message"), [(np.nan, "NaN or infinite"), (np.triu(MISFIT), "not symmetric")])
def test_it_names_a_bad_operator_and_recovers(fault, message):
    operator = Counted(MISFIT + PENALTY + fault)
    ksp = make_ksp(operator, PENALTY, steered=False)
    with pytest.raises((ValueError, PETSc.Error)) as caught:
        solve(ksp, operator)
    assert message in messages(caught.value)
    operator.matrix = MISFIT + PENALTY
    solve(ksp, operator)


def test_the_view_counts_every_product(capfd):
    operator = Counted(MISFIT + PENALTY)
    ksp = make_ksp(operator, PENALTY)
    ours = solve(ksp, operator) - ksp.getIterationNumber()
    ksp.view()
    assert (f"products spent in all: {ours} " in capfd.readouterr().out) == (WORLD.rank == 0)
    assert operator.products == ours + ksp.getIterationNumber()


def test_inside_a_composite_pc(options):
    options["pc_composite_type"], options["pc_composite_pcs"] = "additive", "h2,none"
    operator = Counted(1e-3 * (MISFIT + PENALTY))
    ksp = make_ksp(operator, 1e-3 * PENALTY, "composite")
    solve(ksp, operator)
    assert ksp.getIterationNumber() <= 30


@pytest.mark.parametrize("inner", ["preonly", "cg"])
def test_inside_a_field_split(options, inner):
    options["fieldsplit_dense_pc_type"], options["fieldsplit_dense_ksp_type"] = "h2", inner
    options["fieldsplit_dense_ksp_rtol"], options["pc_fieldsplit_diag_use_amat"] = 1e-10, True
    options["fieldsplit_sparse_pc_type"] = "redundant"
    operator, sparse = Counted(MISFIT + PENALTY), aij(PENALTY)
    amat = PETSc.Mat().createNest([[shell(operator, POINTS), None], [None, sparse]])
    ksp = PETSc.KSP().create()
    ksp.setOperators(amat, PETSc.Mat().createNest([[aij(PENALTY), None], [None, sparse]]))
    ksp.setType("fgmres")
    ksp.setTolerances(rtol=1e-9)
    ksp.pc.setType("fieldsplit")
    ksp.pc.setFieldSplitIS(*zip(("dense", "sparse"), amat.getNestISs()[0], strict=True))
    ksp.setFromOptions()
    x, b = amat.createVecs()
    b.set(1)
    ksp.solve(b, x)
    assert (amat * x - b).norm() < 1e-8 * b.norm()
    assert ksp.getIterationNumber() <= 15
