"""An inversion in JAX, through `scipy.optimize.minimize`, in JAX's default single precision.

    scripts/python --examples examples/jax_inversion.py --side 48

A population u spreads and grows by Fisher's equation, ∂u/∂t = D Δu + r u (1 − u), on a periodic square. Find its first
state, which lies between 0 and 1, from a noisy picture of the last. JAX differentiates the time steps for the
gradient, which is all that the optimizer needs. `hessp` is optional: its products are used only where they pay. With
JAX_ENABLE_X64=1, the same program runs in double precision.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, OptimizeResult, minimize

import petsc_h2

DIFFUSION, GROWTH, STEPS = 2e-3, 2.0, 100  # over a unit of time; the steps are stable up to 110 cells on a side
NOISE, WEIGHT = 1e-3, 1e-4


def laplacian(u: jax.Array) -> jax.Array:
    """Five points, without the factor 1 / h²."""
    return sum(jnp.roll(u, shift, axis) for shift in (-1, 1) for axis in (0, 1)) - 4 * u


def evolve(u: jax.Array) -> jax.Array:
    def step(_: int, u: jax.Array) -> jax.Array:
        return u + (DIFFUSION * len(u) ** 2 * laplacian(u) + GROWTH * u * (1 - u)) / STEPS

    return jax.lax.fori_loop(0, STEPS, step, u)


def objective(x: jax.Array, data: jax.Array) -> jax.Array:
    u = x.reshape(data.shape)
    return (jnp.sum((evolve(u) - data) ** 2) - WEIGHT * jnp.vdot(u, laplacian(u))) / 2


def hessian_product(x: jax.Array, p: jax.Array, data: jax.Array) -> jax.Array:
    return jax.jvp(lambda x: jax.grad(objective)(x, data), (x,), (p,))[1]


def regularization(side: int) -> sp.csr_array:
    """The Hessian of the second term of the objective, as a sparse matrix."""
    differences = sp.eye_array(side, k=1) + sp.eye_array(side, k=1 - side) - sp.eye_array(side)
    return WEIGHT * sp.csr_array(sp.kronsum(differences.T @ differences, differences.T @ differences))


def main() -> None:
    parser = argparse.ArgumentParser(description="An inversion in JAX, through scipy.optimize.minimize.")
    parser.add_argument("--side", type=int, default=48, help="the cells along a side of the square")
    side = parser.parse_args().side

    points = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side
    truth = 0.1 + sum(0.7 * np.exp(-np.sum((points - c) ** 2, axis=1) / 0.01) for c in ([0.35, 0.4], [0.6, 0.65]))
    data = evolve(jnp.reshape(truth, (side, side))) + np.random.default_rng(0).normal(0, NOISE, (side, side))

    evaluate, start = jax.jit(jax.value_and_grad(objective)), np.full(side**2, 0.1)
    problem = {"args": (data,), "jac": True, "bounds": Bounds(0, 1)}
    options = {"points": points, "regularization": regularization(side)}
    result = minimize(
        evaluate, start, hessp=jax.jit(hessian_product), method=petsc_h2.minimize, options=options, **problem
    )
    print(result.message)
    print(f"{result.nit} steps, {result.njev} gradients and {result.nhev} products in {data.dtype}")
    print(f"objective {result.fun:.6e}, error {np.linalg.norm(result.x - truth) / np.linalg.norm(truth):.2%}")

    def stop_if_as_low(intermediate_result: OptimizeResult) -> None:
        if intermediate_result.fun <= result.fun:
            raise StopIteration

    rival = minimize(evaluate, start, method="L-BFGS-B", callback=stop_if_as_low, tol=0, **problem)
    print(f"L-BFGS-B takes {rival.njev} gradients to reach {rival.fun:.6e}")


if __name__ == "__main__":
    main()
