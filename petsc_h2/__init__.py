"""Hierarchical (H²) compression of Hessians from products alone, as a PETSc Mat and PC."""

from petsc_h2.api.compress import compress
from petsc_h2.api.factor import Factor
from petsc_h2.api.iterative import inv_sqrt, inverse, sqrt
from petsc_h2.api.matrix import H2Matrix
from petsc_h2.api.solver import HessianSolver
from petsc_h2.api.sources import from_kernel, from_sparse, load
from petsc_h2.bayes.laplace import Laplace
from petsc_h2.bayes.mcmc import mcmc
from petsc_h2.bayes.priors import Matern
from petsc_h2.optimize.minimize import minimize
from petsc_h2.optimize.penalties import Quadratic, TotalVariation
from petsc_h2.petsc.bounds import attach
from petsc_h2.petsc.coordinates import set_coordinates
from petsc_h2.petsc.mat import Mat, create_mat
from petsc_h2.petsc.pc import PC, get_matrix
from petsc_h2.petsc.posterior import posterior
from petsc_h2.petsc.registry import register_types as _register_types
from petsc_h2.petsc.tao import Tao

__version__ = "0.2.0"
__all__ = [
    "PC",
    "Factor",
    "H2Matrix",
    "HessianSolver",
    "Laplace",
    "Mat",
    "Matern",
    "Quadratic",
    "Tao",
    "TotalVariation",
    "attach",
    "compress",
    "create_mat",
    "from_kernel",
    "from_sparse",
    "get_matrix",
    "inv_sqrt",
    "inverse",
    "load",
    "mcmc",
    "minimize",
    "posterior",
    "set_coordinates",
    "sqrt",
]

_register_types()
