"""The inversion for ``m``, the logarithm of the conductivity over that of the sediment."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import scipy.sparse as sp

from ..common.groups import Groups
from ..common.plots import Maps
from ..common.problem import Problem
from ..common.regularizers import total_variation
from ..common.spaces import Space
from ..common.transient.misfit import TraceMisfit
from ..common.transient.model import Model, ricker
from ..common.transient.shots import Shots
from .discretization import Discretization
from .survey import DURATION, PERIOD, SEDIMENT, WATER, Survey


def discretize(survey: Survey, mesh: Discretization) -> tuple[Model, Space, np.ndarray]:
    """The model on this rank's cells of a mesh, the space of the parameter there, and its true value."""
    space, interpolation = mesh.lagrange_space(survey.refined())
    step = DURATION / survey.steps
    model = Model(
        stiffness=mesh.stiffness,
        basis=mesh.basis,
        weights=mesh.weights * _background(mesh)[mesh.cell_of_point],
        interpolation=interpolation,
        sources=mesh.field_at(survey.sources())[0],  # dipoles along x
        receivers=sp.csr_array(sp.vstack(mesh.field_at(survey.receivers()))),
        wavelet=-np.diff(ricker(step * np.arange(survey.steps + 1), PERIOD)) / step,
        step=step,
        subdomain=mesh.subdomain,
    )
    return model, space, np.log(survey.conductivity(space.points) / SEDIMENT)


def _background(mesh: Discretization) -> np.ndarray:
    """The conductivity of each cell where ``m`` is zero."""
    return np.where(mesh.boxes[:, 0, -1] < 0, WATER, SEDIMENT)


def _from_a_finer_mesh(survey: Survey, model: Model, groups: Groups | None) -> tuple[np.ndarray, np.ndarray]:
    """Traces from a mesh whose cells are all halved, and how far each is likely to be from those that `model` can make.

    The meshes differ by far more than the noise, so the traces are calibrated as field data would be: the finer mesh's
    response to the known background is replaced by this one's. What is left is the anomaly's response. That is taken to
    be wrong by the same share of its peak as the background's was, which needs no knowledge of the truth.
    """
    axes = [np.interp(np.arange(0, len(axis) - 0.75, 0.5), np.arange(len(axis)), axis) for axis in survey.axes()]
    finer, _, truth = discretize(survey, Discretization(axes, survey.refined(), groups))
    background = Shots(finer).traces(0 * truth)
    anomaly = Shots(finer).traces(truth) - background
    ours = Shots(model).traces(np.zeros(model.interpolation.shape[1]))
    peaks = np.abs(background).reshape(len(background) * survey.dim, -1, background.shape[2]).max(axis=0)
    share = np.sqrt(np.mean(np.square((ours - background) / np.tile(peaks, (survey.dim, 1)))))
    return ours + anomaly, share * np.abs(anomaly).max(axis=0)


def problem_of(
    survey: Survey,
    noise: float,
    alpha: float,
    beta: float,
    gauss_newton: bool,
    groups: Groups | None = None,
    finer_data: bool = False,
) -> Problem:
    """The inversion of a survey, with total variation of weight `alpha` and smoothing `beta`.

    With `groups`, each of them splits the mesh.
    """
    mesh = Discretization(survey.axes(), survey.refined(), groups)
    model, space, truth = discretize(survey, mesh)
    data = _from_a_finer_mesh(survey, model, groups) if finer_data else (None, 0.0)

    def log_conductivity(m: np.ndarray) -> np.ndarray:
        return (np.log10(_background(mesh))[:, None] + mesh.everywhere(survey.refined(), m) / np.log(10)).ravel()

    def write_paraview(folder: Path, fields: dict[str, np.ndarray]) -> None:
        mesh.write_paraview(folder, {f"{name}_log10_conductivity": log_conductivity(m) for name, m in fields.items()})

    # The picture is the section through y = 0.
    shown = (mesh.boxes[:, 0, 1:-1] <= 1e-9).all(axis=1) & (mesh.boxes[:, 1, 1:-1] > 1e-9).all(axis=1)
    x, z = mesh.boxes[shown][:, [0, 1, 1, 0], 0], mesh.boxes[shown][:, [0, 0, 1, 1], -1]
    width = survey.half_width + 0.4
    view = Maps(
        np.stack([x, z], axis=-1),
        "log₁₀ of the conductivity in S/m",
        lambda m: log_conductivity(m).reshape(len(shown), -1).mean(axis=1)[shown],
        section=True,
        window=(-width, width, -0.2, survey.depth + 0.2),
        stations={"sources": survey.sources()[:, [0, -1]], "receivers": survey.receivers()[:, [0, -1]]},
    )
    return Problem(
        title=f"Conductivity from transient electromagnetics, {survey.dim}D",
        space=space,
        truth=truth,
        misfit=TraceMisfit(model, truth, noise, gauss_newton, *data),
        make_regularizer=lambda: total_variation(space, alpha, beta),
        view=view,
        prior_length=1.0,
        prior_deviation=1.0,
        gradient_reduction=1e-6,
        write_paraview=write_paraview,
        split=mesh.layout(survey.refined()),
    )
