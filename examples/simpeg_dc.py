"""DC resistivity in SimPEG: from data to a model in three ways, and on to error bars and resolution.

    scripts/python --examples examples/simpeg_dc.py [--cell 5] [--output appraisal.png]

A dipole-dipole line crosses a hill, over a conductor and a resistor. The unknowns are the logarithms of the
conductivity in the cells below the ground, between bounds. The lines that concern petsc-h2 end in `# h2`.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import logging
import time
import warnings
from typing import Any

import discretize
import numpy as np
import scipy
import simpeg
from matplotlib.figure import Figure
from simpeg.electromagnetics.static import resistivity, utils

import petsc_h2  # h2

BACKGROUND, LOWER, UPPER = np.log([1e-2, 2e-3, 4e-2])  # S/m
NOISE = 0.02


class Counted(simpeg.data_misfit.L2DataMisfit):
    """SimPEG's misfit, which counts its gradients and its Gauss-Newton products."""

    gradients = products = 0

    def deriv(self, m: np.ndarray, f: Any = None) -> np.ndarray:
        self.gradients += 1
        return super().deriv(m, f=f)

    def deriv2(self, m: np.ndarray, v: np.ndarray, f: Any = None) -> np.ndarray:
        self.products += 1
        return super().deriv2(m, v, f=f)


class Line:
    """The mesh, the synthetic data, and SimPEG's two terms of the objective."""

    def __init__(self, cell: float) -> None:
        across = [(cell, 6, -1.6), (cell, round(240 / cell)), (cell, 6, 1.6)]
        self.mesh = mesh = discretize.TensorMesh([across, [(cell, 6, -1.6), (cell, round(70 / cell))]], "CN")
        x, z = mesh.cell_centers.T
        self.active = z < -10 + 10 * np.exp(-((x / 60) ** 2))
        self.points = mesh.cell_centers[self.active]
        conductor, resistor = (np.hypot(x - centre, z + 28)[self.active] < 13 for centre in (-40, 40))
        self.truth = np.select([conductor, resistor], [UPPER, LOWER], BACKGROUND)
        self.start = np.full(len(self.points), BACKGROUND)

        sources = utils.generate_dcip_sources_line("dipole-dipole", "volt", "2D", np.r_[-100, 100], 0.0, 8, 2 * cell)
        survey = resistivity.Survey(sources)
        survey.drape_electrodes_on_topography(mesh, self.active, "top")
        sigma = simpeg.maps.InjectActiveCells(mesh, self.active, 1e-8) * simpeg.maps.ExpMap(nP=len(self.points))
        self.simulation = resistivity.Simulation2DNodal(mesh, survey=survey, sigmaMap=sigma, nky=5)
        data = self.simulation.make_synthetic_data(self.truth, relative_error=NOISE, add_noise=True, random_seed=0)
        self.misfit = Counted(data, self.simulation)
        self.regularization = simpeg.regularization.WeightedLeastSquares(
            mesh, active_cells=self.active, reference_model=self.start, alpha_s=1 / 40**2, alpha_x=1.0, alpha_y=1.0
        )

    def objective(self, m: np.ndarray) -> tuple[float, np.ndarray]:
        """SimPEG's objective at β = 1, and its gradient."""
        fields, misfit, regularization = self.simulation.fields(m), self.misfit, self.regularization
        return misfit(m, f=fields) + regularization(m), misfit.deriv(m, f=fields) + regularization.deriv(m)


class LearningGNCG(simpeg.optimization.ProjectedGNCG):  # h2
    """SimPEG's projected Gauss-Newton, with another solver for its steps."""

    solver: petsc_h2.HessianSolver  # h2

    def findSearchDirection(self) -> np.ndarray:  # h2
        known, free = self.parent.beta * self.parent.reg.deriv2(self.xc), ~self.bindingSet(self.xc)  # h2
        limits = {"rtol": self.cg_rtol, "atol": self.cg_atol, "max_products": self.cg_maxiter}  # h2
        return self.solver.solve(self.H, -self.g, known, free=free, **limits)  # h2


def gauss_newton(line: Line, learn: bool, **limits: float) -> tuple[np.ndarray, float]:
    """The model and its β, by SimPEG's own loop, which halves β until the misfit is that of the noise."""
    kind = LearningGNCG if learn else simpeg.optimization.ProjectedGNCG
    method = kind(lower=LOWER, upper=UPPER, maxIter=40, **limits)
    method.solver = petsc_h2.HessianSolver(line.points)  # h2
    problem = simpeg.inverse_problem.BaseInvProblem(line.misfit, line.regularization, method)
    directives = [
        simpeg.directives.BetaEstimate_ByEig(beta0_ratio=1.0, random_seed=0),
        simpeg.directives.BetaSchedule(coolingFactor=2, coolingRate=1),
        simpeg.directives.TargetMisfit(),
    ]
    with contextlib.redirect_stdout(io.StringIO()):
        model = simpeg.inversion.BaseInversion(problem, directives).run(line.start)
    return model, problem.beta


def optimize(line: Line) -> tuple[np.ndarray, float]:
    """The model and the β at which the misfit is that of the noise, from gradients alone."""
    bounds, gtol = scipy.optimize.Bounds(LOWER, UPPER), 1e-3 * np.linalg.norm(line.objective(line.start)[1])
    penalty = petsc_h2.Quadratic(line.regularization.deriv2(line.start), line.start)  # h2
    options = {"points": line.points, "penalty": penalty, "misfit": line.misfit.nD, "gtol": gtol}  # h2
    result = scipy.optimize.minimize(  # h2
        line.objective, line.start, jac=True, bounds=bounds, method=petsc_h2.minimize, options=options  # h2
    )  # fmt: skip
    return result.x, result.weight


def appraise(line: Line, model: np.ndarray, beta: float) -> Any:
    """The posterior. SimPEG's objective is twice its negative logarithm, so both Hessians are halved."""
    fields = line.simulation.fields(model)
    misfit = scipy.sparse.linalg.LinearOperator(
        (len(model),) * 2, lambda v: line.misfit.deriv2(model, v, f=fields), dtype=float
    )
    prior = beta * line.regularization.deriv2(model)
    return petsc_h2.Laplace.from_operator(model, misfit / 2, prior / 2, line.points)  # h2


def draw(line: Line, fields: dict[str, np.ndarray], path: str) -> None:
    figure = Figure(figsize=(11, 4), layout="constrained")
    for axes, (title, values) in zip(figure.subplots(2, 2).flat, fields.items(), strict=True):
        cells = simpeg.maps.InjectActiveCells(line.mesh, line.active, np.nan) * values
        figure.colorbar(line.mesh.plot_image(cells, ax=axes)[0])
        axes.set(title=title, xlim=(-120, 120), ylim=(-70, 0), xlabel="", ylabel="")
    figure.savefig(path, dpi=80)


def quieten() -> None:
    """SimPEG advises faster solvers than SciPy's at every turn, and announces its next defaults."""
    simpeg.utils.get_logger().setLevel(logging.ERROR)
    warnings.simplefilter("ignore", simpeg.utils.PerformanceWarning)
    warnings.filterwarnings("ignore", module="pymatsolver")
    warnings.filterwarnings("ignore", "The defaults for ProjectedGNCG")


def main(cell: float, output: str | None) -> None:
    quieten()
    line = Line(cell)
    misfit = line.misfit
    print(f"{len(line.points)} active cells and {misfit.nD} data")
    print(f"{'':28}gradients  products  seconds        β  misfit  regularization")
    methods = {
        "SimPEG, by default": lambda: gauss_newton(line, False),
        "HessianSolver, the same": lambda: gauss_newton(line, True),
        "SimPEG, steps to 1e-2": lambda: gauss_newton(line, False, cg_maxiter=100, cg_rtol=1e-2),
        "HessianSolver, steps to 1e-2": lambda: gauss_newton(line, True, cg_maxiter=100, cg_rtol=1e-2),
        "the optimizer": lambda: optimize(line),
    }
    for name, method in methods.items():
        misfit.gradients, misfit.products, start = 0, 0, time.perf_counter()
        model, beta = method()
        cost = f"{misfit.gradients:9}{misfit.products:10}{time.perf_counter() - start:9.1f}"
        print(f"{name:28}{cost}{beta:9.3g}{misfit(model):8.1f}{line.regularization(model):16.2f}")

    start = time.perf_counter()
    post = appraise(line, model, beta)
    deviation, resolution = np.sqrt(post.variance()), post.resolution()  # h2
    print(f"error bars and resolution: {post.report.products} products, {time.perf_counter() - start:.1f} seconds")
    print(f"deviations from {deviation.min():.3f} to {deviation.max():.3f}; {resolution.sum():.1f} parameters resolved")
    start = time.perf_counter()
    line.simulation.getJ(model)
    print(f"SimPEG forms the whole Jacobian, which also gives them, in {time.perf_counter() - start:.1f} seconds")
    if output:
        draw(line, {"True ln σ": line.truth, "Found": model, "Deviation": deviation, "Resolution": resolution}, output)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cell", type=float, default=5.0, help="in metres; the electrodes are two cells apart")
    parser.add_argument("--output", help="a file for the picture")
    main(**vars(parser.parse_args()))
