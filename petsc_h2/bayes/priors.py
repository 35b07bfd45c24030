"""Gaussian priors with a sparse precision.

A Matérn field solves ``τ (κ² − Δ) m = white noise``. With finite elements and a lumped mass matrix, its precision is
sparse (Lindgren, Rue and Lindström, An explicit link between Gaussian fields and Gaussian Markov random fields: the
stochastic partial differential equation approach, J. R. Stat. Soc. B 73, 2011). Away from the boundary its variance is

    Γ(ν) / ((4π)^(dim/2) κ^(2ν) τ² √det Θ),    with ν = 2 − dim / 2,

which sets ``τ``. Here ``Θ`` is the tensor of an anisotropic ``Δ = ∇ · Θ ∇``. Near the boundary the variance is larger.
A Robin condition lessens that, and rescaling the field by its exact pointwise variance removes it (Daon and Stadler,
Mitigating the influence of the boundary on PDE-based covariance operators, Inverse Probl. Imaging 12, 2018).

With a consistent mass matrix ``M``, the precision ``L M⁻¹ L`` is dense. But if ``D`` is the lumped one, the spectrum of
``D⁻¹ M`` does not depend on the size of the mesh (Wathen, Realistic eigenvalue bounds for the Galerkin mass matrix, IMA
J. Numer. Anal. 7, 1987). So a few steps of Richardson's iteration on ``M Z = L``,

    Z ← Z + D⁻¹ (L − M Z) / x,    for x = 1 and then for each Chebyshev node of that spectrum,

give a sparse ``Lᵀ Z`` that is within 1% of the precision in its own norm. The first step is the lumped precision, and
makes the error vanish on smooth fields.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import scipy.sparse as sp
from numpy.typing import ArrayLike

from petsc_h2.api.checks import agreed, checked_points, is_petsc, real_array, require_same, resolve_communicator
from petsc_h2.api.compress import make_partition
from petsc_h2.api.matrix import wrapped
from petsc_h2.api.operators import sparse_term
from petsc_h2.api.vectors import one_vector
from petsc_h2.bayes.laplace import Laplace, LaplaceReport
from petsc_h2.bayes.tempering import definite_factor
from petsc_h2.compression.approximation import Approximation
from petsc_h2.compression.settings import Checked, Settings, flag, number
from petsc_h2.matrix.norms import two_norm
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.optimize.penalties import Quadratic
from petsc_h2.tree.cluster import ClusterTree
from petsc_h2.tree.partition import Partition

_ROBIN = 1 / 1.42  # times κ, the coefficient of the Robin condition that hIPPYlib uses to keep the variance level
_STEP = 1e-4  # of a central difference; it leaves about its square in a variance
_MASS_RTOL = 0.01  # of the sparse precision that stands for one with a consistent mass, in its own norm
_MOST_DEGREE = 8  # each widens the stencil by a ring of neighbours; bilinear elements take this many
_SPECTRUM_STEPS = 40  # of Lanczos for the ends of the mass matrix's spectrum, which they find to three digits
_SPECTRUM_MARGIN = 0.995  # for the lower end, since Lanczos approaches it from above
# A stiffness matrix shows its tensor on linear functions, exactly for finite elements, and for finite differences up to
# terms at the boundary. It must match the declared one to this share.
_SAME_TENSOR = 0.1


@dataclass(frozen=True)
class _MaternSettings(Checked):
    length: float = number(1.0, "Correlation length", below=np.inf)
    variance: float = number(1.0, "Pointwise variance", below=np.inf)
    uniform: bool = flag("Scale it to that variance at every point")
    consistent: bool = flag("Do not lump the mass matrix")


class Matern(Laplace, Quadratic):
    """A Gaussian prior: the Matérn field of smoothness ``ν = 2 − dim / 2``. It has all the methods of `Laplace`.

    It is also a penalty, the `Quadratic` of its precision and its mean.

    Its precision is the bi-Laplacian ``τ² (K + κ² M) M⁻¹ (K + κ² M)`` of Lindgren, Rue and Lindström, where ``K`` is
    the stiffness matrix and ``M`` the mass matrix, which is lumped by default. A Robin condition adds a multiple of the
    boundary's mass matrix to ``K``. Making one is collective.

    Args:
        stiffness: The matrix of ``∫ ∇u · ∇v`` with no boundary condition, as a sparse PETSc Mat or as this rank's rows
            of a SciPy matrix. With `anisotropy`, either that of ``∫ ∇u · Θ ∇v``, or a ``dim`` by ``dim`` nested list of
            those of ``∫ ∂ᵢu ∂ⱼv``.
        mass: The mass matrix, or its diagonal as ``(n,)`` or as one number.
        points: ``(n, dim)`` or ``(n,)``, the position of each local row's unknown. Its shape gives the dimension.
        length: The correlation length ``√(8ν) / κ``, at which the correlation has fallen to about 0.13.
        variance: The variance at a point.
        mean: The mean, as ``(n,)`` or as one number.
        uniform: Whether to scale the field so that it has that variance everywhere. Unscaled, it has twice as much at
            a flat boundary.
        anisotropy: The symmetric positive definite ``(dim, dim)`` tensor ``Θ``. Along an eigenvector, the correlation
            length is `length` times the square root of the eigenvalue.
        boundary_mass: The matrix of ``∫ u v`` over the boundary, or its diagonal. It imposes the Robin condition
            ``Θ ∇m · n + κ m / 1.42 = 0``, which lessens the excess of variance at the boundary.
        consistent: Whether to keep the mass matrix as it is. `precision` is then still sparse, with a wider stencil,
            and is within 1% of the dense one in its own norm.
        comm: The ranks that share the rows. None means those of a Mat, or else a program of one process.

    Attributes:
        precision: This rank's rows of the precision, as a SciPy matrix. It is the Hessian of the regularization.

    Raises:
        ValueError: `stiffness` is not symmetric, `mass` does not lump to a positive diagonal, `length` or
            `variance` is not positive, or `anisotropy` is not positive definite or is not that of `stiffness`.

    Example:
        >>> import numpy as np
        >>> import scipy.sparse as sp
        >>> import petsc_h2
        >>> points, h = np.linspace(0, 1, 101, retstep=True)
        >>> differences = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(100, 101))
        >>> prior = petsc_h2.Matern(differences.T @ differences / h, h, points, length=0.2, variance=4.0)
        >>> np.allclose(prior.variance(), 4.0)
        True
        >>> prior.precision.shape
        (101, 101)
        >>> sums = abs(differences)
        >>> mass = h / 6 * (sums.T @ sums + sp.diags_array(sums.sum(axis=0)))
        >>> ends = np.r_[1, np.zeros(99), 1]
        >>> stiffness = differences.T @ differences / h
        >>> prior = petsc_h2.Matern(stiffness, mass, points, length=0.2, boundary_mass=ends, consistent=True)
        >>> petsc_h2.Laplace.from_operator(0.0, np.ones((101, 101)), prior, points).report.converged
        True
    """

    def __init__(
        self,
        stiffness: Any,
        mass: Any,
        points: ArrayLike,
        *,
        length: float,
        variance: float = 1.0,
        mean: ArrayLike = 0.0,
        uniform: bool = True,
        anisotropy: ArrayLike | None = None,
        boundary_mass: Any = None,
        consistent: bool = False,
        comm: Any = None,
    ) -> None:
        communicator = resolve_communicator(comm, stiffness)
        agreed(communicator, _MaternSettings, length=length, variance=variance, uniform=uniform, consistent=consistent)
        require_same(communicator, boundary_mass is None, "whether there is a boundary_mass")
        coordinates = checked_points(communicator, points)
        partition = make_partition(communicator, coordinates, Settings())
        dim = coordinates.shape[1]
        tree = partition.tree
        smoothness = 2 - dim / 2
        tensor = _checked_tensor(tree, anisotropy, dim)
        laplacian = _stiffness(tree, stiffness, tensor, tree.from_user(coordinates))
        full = _mass(tree, mass, "mass")
        lumped = _lumped(full)

        kappa = math.sqrt(8 * smoothness) / length
        unit = math.gamma(smoothness) / ((4 * math.pi) ** (dim / 2) * kappa ** (2 * smoothness))
        if tensor is not None:
            unit /= math.sqrt(np.linalg.det(tensor))
        if boundary_mass is not None:
            boundary = _mass(tree, boundary_mass, "boundary_mass")
            if not boundary.symmetric or communicator.any((boundary.diagonal() < 0).any()):
                raise ValueError("boundary_mass is not symmetric, or is negative; assemble ∫ u v over the boundary")
            laplacian += boundary.scaled(_ROBIN * kappa)
        operator = laplacian + (full if consistent else SparseTerm.of_diagonal(tree, lumped)).scaled(kappa**2)
        nodes = _chebyshev_nodes(full, lumped) if consistent else np.empty(0)
        precision = _with_inverse_mass(operator, full, lumped, nodes)
        known = None if consistent else _by_operator(partition, operator, lumped, kappa**2)
        squares = np.full(tree.local_size, unit / variance)  # of the scale of each row
        if uniform:
            plain = wrapped(Approximation.of_sparse(partition, precision))
            squares = (known[0] if known else tree.from_user(Laplace(0.0, plain).variance())) / variance
        precision = precision.diagonally_scaled(squares**0.5, squares**0.5).symmetric_part()
        self.precision: sp.csr_array = precision.user_rows()
        matrix = wrapped(Approximation.of_sparse(partition, precision))
        self._describe(tree, one_vector(tree, mean, "mean"), matrix, LaplaceReport(None, True, 0, 0, 0))
        self._logdet = known and known[1] + communicator.sum(np.log(squares).sum())
        if known:
            self._variance = tree.to_user(known[0] / squares)
        Quadratic.__init__(self, self.precision, self.mean, stiffness.getComm() if is_petsc(stiffness, "Mat") else comm)

    def logdet(self) -> float:
        """Return the natural logarithm of the determinant of the precision."""
        return super().logdet() if self._logdet is None else self._logdet


def _by_operator(
    partition: Partition, operator: SparseTerm, lumped: np.ndarray, least: float
) -> tuple[np.ndarray, float] | None:
    """The variances and the log determinant of ``L D⁻¹ L``; or None unless ``L`` is definite. Collective.

    The covariance is the derivative of ``−(L + t D)⁻¹`` at ``t = 0``. So a central difference needs only factors with
    the stencil of ``L``, which is half as wide. `least` is about the least eigenvalue of ``D⁻¹ L``.
    """
    tree, step = partition.tree, _STEP * least
    variances, logdet = np.zeros(tree.local_size), -tree.communicator.sum(np.log(lumped).sum())
    for shift in (-step, step):
        shifted = operator + SparseTerm.of_diagonal(tree, shift * lumped)
        if (factor := definite_factor(Approximation.of_sparse(partition, shifted))) is None:
            return None
        variances, logdet = variances - factor.selected_inverse() / (2 * shift), logdet + factor.logdet
        del factor
    return variances, float(logdet)


def _checked_tensor(tree: ClusterTree, anisotropy: ArrayLike | None, dim: int) -> np.ndarray | None:
    """The user's tensor as a ``(dim, dim)`` array, or None. Collective."""
    with tree.communicator.agree():
        tensor = None if anisotropy is None else real_array(anisotropy, "anisotropy")
        if tensor is not None and not (
            tensor.shape == (dim, dim)
            and np.isfinite(tensor).all()
            and np.allclose(tensor, tensor.T, atol=1e-12 * np.abs(tensor).max())
            and np.linalg.eigvalsh(tensor)[0] > 0
        ):
            raise ValueError(f"anisotropy is {tensor.tolist()}; pass a symmetric positive definite {dim} by {dim} one")
    require_same(tree.communicator, None if tensor is None else tensor.tolist(), "anisotropy")
    return tensor


def _stiffness(tree: ClusterTree, stiffness: Any, tensor: np.ndarray | None, points: np.ndarray) -> SparseTerm:
    """The matrix of ``∫ ∇u · Θ ∇v``, for the `tensor` ``Θ`` and `points` in tree order. Collective."""
    communicator, dim = tree.communicator, points.shape[1]
    in_parts = isinstance(stiffness, list | tuple)
    require_same(communicator, in_parts, "whether stiffness is a list")
    if in_parts:
        with communicator.agree():
            if [len(row) if isinstance(row, list | tuple) else 0 for row in stiffness] != [dim] * dim:
                raise ValueError(f"stiffness is a list; pass one matrix, or {dim} lists of {dim} matrices each")
        weights = np.eye(dim) if tensor is None else tensor
        term = SparseTerm.identity(tree, 0.0)
        for i, j in np.ndindex(dim, dim):
            term += sparse_term(tree, stiffness[i][j], f"stiffness[{i}][{j}]").scaled(float(weights[i, j]))
    else:
        term = sparse_term(tree, stiffness, "stiffness")
    if not term.symmetric:
        raise ValueError("stiffness is not symmetric; assemble it with no boundary condition")
    if tensor is not None and not in_parts:
        centred = points - communicator.sum(points.sum(axis=0)) / tree.n
        found = communicator.sum(centred.T @ (term @ centred))  # Θ times the volume
        ratios = scipy.linalg.eigvalsh(found, tensor)
        if ratios[0] < (1 - _SAME_TENSOR) * ratios[-1]:
            raise ValueError(
                "stiffness was not assembled with this anisotropy, as its products with the coordinates show; assemble "
                "∫ ∇u · Θ ∇v, or pass the matrices of ∫ ∂ᵢu ∂ⱼv as a nested list"
            )
    return term


def _mass(tree: ClusterTree, mass: Any, name: str) -> SparseTerm:
    """A mass matrix that the user has given whole or as its diagonal. Collective."""
    if not (is_petsc(mass, "Mat") or sp.issparse(mass)):
        return SparseTerm.of_diagonal(tree, one_vector(tree, mass, name)[:, 0])
    return sparse_term(tree, mass, name)


def _with_inverse_mass(operator: SparseTerm, mass: SparseTerm, lumped: np.ndarray, nodes: np.ndarray) -> SparseTerm:
    """``operator mass⁻¹ operator`` by Richardson's steps at the `nodes`; with none the mass is lumped. Collective."""
    ones = np.ones(mass.tree.local_size)
    solution = operator.diagonally_scaled(1 / lumped, ones)
    for node in nodes:
        residual = operator + mass.transposed_times(solution).scaled(-1.0)
        solution += residual.diagonally_scaled(1 / (node * lumped), ones)
    return operator.transposed_times(solution).symmetric_part()


def _chebyshev_nodes(mass: SparseTerm, lumped: np.ndarray) -> np.ndarray:
    """The nodes with which `_with_inverse_mass` is within `_MASS_RTOL`. Collective."""
    tree = mass.tree
    if not mass.symmetric:
        raise ValueError("mass is not symmetric; assemble it with no boundary condition")
    balanced = mass.diagonally_scaled(lumped**-0.5, lumped**-0.5)
    high = max(two_norm(tree, balanced.__matmul__, steps=_SPECTRUM_STEPS), 1.0)
    low = _SPECTRUM_MARGIN * (high - two_norm(tree, lambda x: high * x - balanced @ x, steps=_SPECTRUM_STEPS))
    # The residual polynomial is (1 − x) times a Chebyshev polynomial of this degree, scaled to 1 at 0.
    excess = max(1 - low, high - 1) / _MASS_RTOL
    degree = np.arccosh(max(excess, 1.0)) / np.arccosh((high + low) / (high - low)) if low > 0 else np.inf
    if degree > _MOST_DEGREE:
        raise ValueError(
            "mass is too far from its lumped form for a sparse precision, as with trilinear elements; leave out "
            "consistent, and give Laplace.from_operator the true precision as an operator, with this as approximation"
        )
    count = math.ceil(degree)
    return (high + low + (high - low) * np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2


def _lumped(mass: SparseTerm) -> np.ndarray:
    """The diagonal of the lumped mass matrix, ``(local rows,)`` in tree order. Collective."""
    sums = mass @ np.ones((mass.tree.local_size, 1))
    if mass.tree.communicator.any((sums <= 0).any()):
        raise ValueError(
            "mass does not lump to a positive diagonal, as with quadratic triangles; "
            "pass a vector with the positive volume of each unknown"
        )
    return sums[:, 0]
