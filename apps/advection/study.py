"""Products for the misfit Hessian at 1e-4, hierarchical against global low rank, as the data grow."""

from __future__ import annotations

import argparse
from dataclasses import asdict

from matplotlib.figure import Figure
from petsc4py import PETSc

from ..common.curves import Clock, Curve, draw_ranks, global_low_rank, hierarchical
from ..common.results import Results
from . import NOISE
from .discretization import Discretization
from .model import SourceMisfit, true_source

_KAPPAS = (1e-1, 1e-2, 1e-3)
_TOLERANCE = 1e-4
_BUDGET = 4096  # products for one curve; about twice what the dearest method needs
_COST_EXPONENT = -0.3  # the time of a case grows roughly as this power of κ


def run(arguments: argparse.Namespace, results: Results) -> int:
    others = {"--mesh": arguments.mesh, "--data": arguments.data, "--finer-data": arguments.finer_data}
    if given := [flag for flag, value in (others | {"--preset 3d": arguments.preset == "3d"}).items() if value]:
        raise ValueError(f"the study is the paper's, on the unit square, and inverts no data; drop {given[0]}")
    side = arguments.side or (24 if arguments.small else 128)
    counts = (50, 500) if arguments.small else (250, 1000, 4000, 16000)
    clock = Clock(arguments.minutes, [k**_COST_EXPONENT for k in _KAPPAS for _ in range(3 * len(counts))])
    rows = []
    figure = Figure(figsize=(16, 4.2), layout="constrained")
    *panels, by_level = figure.subplots(1, len(_KAPPAS) + 1)
    for kappa, axes in zip(_KAPPAS, panels, strict=True):
        discretization = Discretization(side, kappa)
        curves = dict[str, list[Curve]](H2=[], low_rank=[], randomized=[])
        points = discretization.triangles.points
        for count in counts:
            PETSc.Sys.Print(f"κ = {kappa:g}, {count:,} observations, {len(points):,} unknowns")
            truth = true_source(points)
            product = SourceMisfit(discretization, truth, count, arguments.noise or NOISE).hessian(truth)
            clock.next_part()
            curves["H2"].append(hierarchical(product, points, [_TOLERANCE], clock, max_products=_BUDGET)[0])
            for name, krylov in (("low_rank", True), ("randomized", False)):
                clock.next_part()
                curves[name].append(global_low_rank(product, len(points), [_TOLERANCE], clock, _BUDGET, krylov))
            rows.append({"kappa": kappa, "observations": count} | {k: asdict(v[-1]) for k, v in curves.items()})
        for label, family in zip(
            ("H²", "low rank, block Krylov", "low rank, randomized"), curves.values(), strict=True
        ):
            (line,) = axes.plot(counts, [(each.products or [each.spent])[0] for each in family], "o-", label=label)
            for count, each in zip(counts, family, strict=True):
                if each.cut_short:
                    axes.annotate("cut short", (count, each.spent), color=line.get_color())
        axes.set(title=f"κ = {kappa:g}", xscale="log", xlabel="observations", ylabel="Hessian products", ylim=(0, None))
        axes.legend()
    reached = zip(counts, curves["H2"], strict=True)
    draw_ranks(by_level, {f"{count:,} observations": each.ranks[0] for count, each in reached if each.ranks})
    by_level.set(title=f"κ = {_KAPPAS[-1]:g}")
    results.save(figure, {"minutes": clock.minutes, "cases": rows})
    return 0
