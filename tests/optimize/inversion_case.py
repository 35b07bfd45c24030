"""A small nonlinear inversion on a square, in any units and precision."""

import numpy as np
import scipy.optimize as so
import scipy.sparse as sp

import petsc_h2

SIDE, NOISE = 14, 1e-3
N = SIDE**2
POINTS = (np.indices((SIDE, SIDE)).reshape(2, -1).T + 0.5) / SIDE
KERNEL = 30 / N * np.exp(-np.linalg.norm(POINTS[:, None] - POINTS, axis=2) / 0.1)
_STEPS, _FIRST = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(SIDE - 1, SIDE)), sp.eye_array(SIDE - 1, SIDE)
DIFFERENCES = [sp.csr_array(sp.kron(_STEPS, _FIRST)), sp.csr_array(sp.kron(_FIRST, _STEPS))]
R = sp.csr_array(1e-4 * (sum(each.T @ each for each in DIFFERENCES) + sp.eye_array(N) / N))
TRUTH = 0.5 * np.sin(5 * POINTS[:, 0]) * POINTS[:, 1] + 0.7 * (np.hypot(*(POINTS - 0.4).T) < 0.2)
DATA = KERNEL @ np.exp(TRUTH) + NOISE * np.random.default_rng(1).standard_normal(N)


def misfit(m, dtype=np.float64):
    field, kernel = np.exp(m.astype(dtype)), KERNEL.astype(dtype)
    residual = kernel @ field - DATA.astype(dtype)
    return float(residual @ residual) / 2, (field * (kernel.T @ residual)).astype(float)


def gauss_newton(m):
    jacobian = KERNEL * np.exp(m)
    return jacobian.T @ jacobian


def plus(penalty):
    def objective(m):
        (value, gradient), (cost, pull) = misfit(m), penalty.value_and_gradient(m)
        return value + cost, gradient + pull

    return objective


def objective(m, dtype=np.float64):
    value, gradient = misfit(m, dtype)
    return value + m @ (R @ m) / 2, gradient + R @ m


def variation(weight=2e-4):
    return petsc_h2.TotalVariation(DIFFERENCES, weight, 1e-3)


def solved(function=objective, start=None, bounds=None, hessp=None, callback=None, **options):
    options = {"points": POINTS, "regularization": None if "penalty" in options else R, **options}
    how = {"jac": True, "hessp": hessp, "bounds": bounds, "callback": callback, "options": options}
    return so.minimize(function, np.zeros(N) if start is None else start, method=petsc_h2.minimize, **how)


def by_lbfgsb(function=objective, bounds=None):
    options = {"ftol": 1e-15, "gtol": 1e-11, "maxcor": 50}
    return so.minimize(function, np.zeros(N), jac=True, bounds=bounds, method="L-BFGS-B", options=options)
