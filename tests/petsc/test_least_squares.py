"""TAO's brgn, and a Krylov loop of the user's own."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

import petsc_h2
from petsc_h2.petsc.least_squares import regularizer_of
from support import Counted, aij, dense, messages, mine, shell, whole

pytestmark = pytest.mark.mpi

N, WEIGHT = 150, 3.0
X = np.linspace(0, 1, N)
BLUR = np.exp(-abs(X - X[:, None]) / 0.1) / 10
SLOPES = sp.csr_array(sp.eye_array(N) - 0.99 * sp.eye_array(N, k=1))
ROUGHNESS = sp.csr_array(SLOPES.T @ SLOPES)


class Jacobian(Counted):
    def multTranspose(self, mat, x, y):
        self.mult(mat, x, y)


def solved(options, kind, attach=True, bound=None):
    options.insertString(f"-tao_brgn_regularization_type {kind} -tao_brgn_subsolver_tao_bnk_pc_type h2")
    options.insertString("-tao_gatol 1e-7 -tao_grtol 0 -tao_brgn_l1_smooth_epsilon 0.3")
    jacobian, penalty, tao = Jacobian(BLUR), aij(ROUGHNESS), PETSc.TAO().create()
    mat = aij(BLUR) if kind == "lm" else shell(jacobian)

    def residual(tao, x, r):
        r.array[:] = (BLUR @ (whole(x.array_r) - np.sin(6 * X)))[mine(N)]

    def roughness(tao, x, gradient):
        penalty.mult(x, gradient)
        return x.dot(gradient) / 2

    tao.setType("brgn")
    tao.setSolution(mat.createVecRight())
    tao.setResidual(residual, mat.createVecLeft())
    tao.setJacobianResidual(lambda *given: None, mat, mat)
    tao.setBRGNRegularizerWeight(1e-7 if kind in ("l2prox", "lm") else WEIGHT)  # a large damping only slows it
    tao.setBRGNRegularizerObjectiveGradient(roughness)
    tao.setBRGNRegularizerHessian(lambda *given: None, penalty)
    tao.setBRGNDictionaryMatrix(aij(SLOPES))
    tao.setFromOptions()
    if attach:
        petsc_h2.attach(tao)
    with pytest.raises(ValueError, match="setUp"):
        petsc_h2.set_coordinates(tao.getBRGNSubsolver().getHessian()[0], X[mine(N)])
    if bound:
        lower, upper = mat.createVecs()
        lower.set(-bound), upper.set(bound)
        tao.setVariableBounds(lower, upper)
    tao.setUp()
    petsc_h2.set_coordinates(tao.getBRGNSubsolver().getHessian()[0], X[mine(N)])
    tao.solve()
    assert tao.getConvergedReason() > 0
    return tao, jacobian


def entries_of(mat):
    x, y = mat.createVecs()

    def column(values):
        x.array[:] = values
        mat.mult(x, y)
        return y.array_r.copy()

    return dense(lambda block: np.column_stack([column(each) for each in block.T]), N)


@pytest.mark.parametrize("kind", ["user", "l2prox", "l2pure", "l1dict", "lm"])
def test_the_regularizer_is_all_of_the_hessian_but_the_jacobians(options, kind):
    tao = solved(options, kind)[0]
    hessian = tao.getBRGNSubsolver().getHessian()[0]
    regularizer = entries_of(regularizer_of(hessian))
    assert abs(regularizer).max() > 1e-10
    assert np.allclose(regularizer, entries_of(hessian) - BLUR @ BLUR, rtol=0, atol=1e-13)


def test_attach_saves_products_and_the_posterior_has_the_prior(options):
    tao, jacobian = solved(options, "user")
    assert 2 * jacobian.products < solved(options, "user", attach=False)[1].products
    expected = np.diag(np.linalg.inv(BLUR @ BLUR + WEIGHT * ROUGHNESS))
    assert np.allclose(whole(petsc_h2.posterior(tao).variance()), expected, rtol=0.05, atol=0)
    with pytest.raises(ValueError, match="l2prox only damps"):
        petsc_h2.posterior(solved(options, "l2prox")[0])


def test_bounds_may_be_set_after_attach(options):
    assert abs(whole(solved(options, "user", bound=0.8)[0].getSolution().array_r)).max() == 0.8


@pytest.mark.parametrize(
    ("words", "count"), [("h2", 1), ("h2 -pc_h2_rtol 1e-4", 0), ("composite -pc_composite_pcs h2", 0)]
)
def test_pcapply_in_a_loop_of_the_users_warns_once(options, words, count):
    options.insertString(f"-pc_type {words}")
    pc, mat = PETSc.PC().create(), shell(Counted(BLUR), X)
    pc.setOperators(mat)
    pc.setFromOptions()
    x, y = mat.createVecs()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(3):
            pc.apply(x, y)
    assert ["HessianSolver" in str(each.message) for each in caught] == [True] * count


def test_a_pc_that_outlives_its_solver_says_so(options):
    tao = solved(options, "l2pure")[0]
    pc, (x, y) = tao.getBRGNSubsolver().getKSP().getPC(), tao.getBRGNSubsolver().getHessian()[0].createVecs()
    tao.destroy()
    with pytest.raises(PETSc.Error) as caught:
        pc.apply(x, y)
    assert "has been destroyed" in messages(caught.value)


def test_the_private_structure_is_not_read_on_an_untested_version(options, monkeypatch):
    monkeypatch.setattr("petsc_h2.petsc.least_squares._TESTED", ((3, 0), (3, 1)))
    with pytest.warns(RuntimeWarning, match="this version of PETSc"):
        tao = solved(options, "l2pure")[0]
    assert regularizer_of(tao.getBRGNSubsolver().getHessian()[0]) is None
