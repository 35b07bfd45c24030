"""The tables whose cases run in processes of their own."""

from __future__ import annotations

import subprocess
import sys
import timeit
from argparse import Namespace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.launch import heading, launched, measure, row

_UNITS = ("messages", 1), ("bytes", 1e3)
_LARGEST_DENSE = 16384  # 2 GB
_RATIOS = ("product", "block", "solve", "build", "factor")


def speed(options: Namespace) -> None:
    """Each operation's time over that of its limit."""
    heading(
        "grid|threads|ranks|products|`H @ x`|`H @ X`|`F.solve`|build|factor|refactor over factor"
        "|build and factor, s|dense Cholesky over that|peak MB a rank"
    )
    grids = [(side, 2) for side in options.sides] + [(side, 3) for side in options.cubes]
    lines: dict[str, list[tuple[float, float]]] = {}
    for (side, dim), threads, ranks in product(grids or [(128, 2), (256, 2), (32, 3)], options.threads, options.ranks):
        extras = ["limits", "refactor"] + ["cholesky"] * (side**dim <= _LARGEST_DENSE and ranks == 1)
        case = measure(side, *extras, dim=dim, length=0.1 * max(dim - 1, 1), threads=threads, ranks=ranks)
        seconds, grid = case["build"] + case["factor"], "×".join([str(side)] * dim)
        ratios = [case[f"{name} ratio"] for name in _RATIOS] + [case["refactor"] / case["sparse factor"]]
        dense = f"{case['cholesky'] / seconds:.0f}" if "cholesky" in case else ""
        cells = [f"{ratio:.2f}" if ratio < 3 else f"{ratio:.1f}" for ratio in ratios]
        row(grid, threads, ranks, case["products"], *cells, f"{seconds:.1f}", dense, _megabytes(case))
        lines[f"{grid}, {threads} thread(s), {ranks} rank(s)"] = list(enumerate(ratios[:-1]))
    plot(options.plots, "speed", {"time over its limit": lines}, ticks=_RATIOS)


def growth(options: Namespace) -> None:
    """The correlation length stays 12.8 cells, so the global rank grows with n."""
    heading(
        "n|partition|products|true error|build, µs a row|factor, µs a row|peak kB a row|numbers a row|CG iterations"
    )
    panels: dict[str, dict[str, list[tuple[float, float]]]] = {"products": {}, "µs a row": {}, "peak kB a row": {}}
    for admissibility, side in product(("auto", "weak"), options.sides or (128, 256, 512)):
        if admissibility == "weak" and side > 256 and not options.sides:
            continue  # it takes minutes, and 10 GB
        case = measure(side, "truth", length=12.8 / side, admissibility=admissibility)
        n, kilobytes = case["n"], (case["peak"] - case["idle"]) / case["n"] / 1e3
        build, factor = (1e6 * case[name] / n for name in ("build", "factor"))
        kind = f"{admissibility}: {'strong' if case['method'] == 'strong' else 'weak'}".removeprefix("weak: ")
        cells = f"{case['error']:.1e}", f"{build:.0f}", f"{factor:.0f}", f"{kilobytes:.1f}", f"{case['numbers']:.0f}"
        row(f"{n:,}", kind, case["products"], *cells, case["iterations"])
        for lines, value in zip(panels.values(), (case["products"], build + factor, kilobytes), strict=True):
            lines.setdefault(admissibility, []).append((n, value))
    plot(options.plots, "growth", panels)


def large(options: Namespace) -> None:
    """Three dimensions, and a million unknowns."""
    heading("grid|products|true error|build, s|factor, s|numbers a row|in the factor|CG iterations|peak MB")
    grids = [(side, 3) for side in options.cubes] + [(side, 2) for side in options.sides]
    for side, dim in grids or [(32, 3), (1024, 2)]:
        case = measure(side, "truth", dim=dim, length=0.1 * (dim - 1))
        seconds = (f"{case[name]:.1f}" for name in ("build", "factor"))
        numbers = (f"{case[name]:.0f}" for name in ("numbers", "factor numbers"))
        grid = "×".join([str(side)] * dim)
        row(grid, case["products"], f"{case['error']:.1e}", *seconds, *numbers, case["iterations"], _megabytes(case))


def parallel(options: Namespace) -> None:
    """Two threads and two ranks against one, by the best of three runs of each."""
    heading("n|threads|ranks|build, s|gain|factor, s|gain|peak MB a rank|of one rank's")
    for side in options.sides or (256,):
        communicators = (1, 1), (2, 1), (1, 2)
        runs = [[measure(side, threads=threads, ranks=ranks) for threads, ranks in communicators] for _ in range(3)]
        best = np.min([[[case[name] for name in ("build", "factor", "peak")] for case in run] for run in runs], axis=0)
        for communicator, (build, factor, peak), gains in zip(communicators, best, best[0] / best, strict=True):
            cells = f"{build:.1f}", f"{gains[0]:.2f}", f"{factor:.2f}", f"{gains[1]:.2f}", f"{peak / 1e6:,.0f}"
            row(f"{side**2:,}", *communicator, *cells, f"{1 / gains[2]:.2f}")


def messages(options: Namespace) -> None:
    """Counts of the rank that sends most, at 4,096 rows a rank, and a line in log₂ of the ranks through them."""
    names = [f"{name} {unit}" for name in ("product", "solve", "factor", "build") for unit in ("messages", "bytes")]
    heading("ranks|n|products|residual|" + "|".join(name.replace("bytes", "kB") for name in names))
    counts, sizes, scales = [], (2, 4, 8), np.tile([1, 1e3], 4)
    for ranks in sizes:
        case = measure(round(64 * ranks**0.5), ranks=ranks)
        counts.append([case[name] for name in names] / scales)
        row(ranks, f"{case['n']:,}", case["products"], f"{case['residual']:.0e}", *(f"{x:,.0f}" for x in counts[-1]))
    slope, start = np.polyfit(np.log2(sizes), counts, 1)
    row("1,024 (model)", f"{4096 * 1024:,}", "", "", *(f"{x:,.0f}" for x in start + 10 * np.maximum(slope, 0)))


def cube(options: Namespace) -> None:
    """One long solve in 3D by the learned Hessian, with the messages of the rank that sends most."""
    heading("n|ranks|products|our seconds|µs an unknown|peak MB a rank|messages a step|kB a step")
    for side, ranks in product(options.cubes or (32, 64), options.ranks):
        case = launched("benchmarks.cube", {"side": side}, ranks)
        sent = (f"{case[f'solve {unit}'] / case['products'] / scale:,.0f}" for unit, scale in _UNITS)
        seconds = f"{case['own']:.1f}", f"{1e6 * case['own'] / case['n']:.0f}"
        row(f"{case['n']:,}", ranks, case["products"], *seconds, _megabytes(case), *sent)


def start(options: Namespace) -> None:
    """Importing the package and a first small solve, against importing what it is built on."""
    ours = (
        "import numpy as np, petsc_h2; x = np.arange(200.0); A = np.exp(-abs(x[:, None] - x) / 20);"
        "petsc_h2.compress(A, x).factor().solve(x)"
    )
    programs = {"ours": ours} | {
        f"`{names}`": f"import {names}"
        for names in ("numpy, scipy, numba, petsc4py", "numpy, scipy, numba, petsc4py.PETSc")
    }
    heading("program|seconds|ours over it")
    seconds = {
        name: min(timeit.repeat(partial(subprocess.run, [sys.executable, "-c", code], check=True), number=1))
        for name, code in programs.items()
    }
    for name, value in seconds.items():
        row(name, f"{value:.2f}", f"{seconds['ours'] / value:.1f}")


def _megabytes(case: dict[str, Any]) -> str:
    return f"{case['peak'] / 1e6:,.0f}"


def plot(folder: Path | None, name: str, panels: dict[str, dict[str, Any]], ticks: tuple[str, ...] = ()) -> None:
    if folder is None:
        return
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3 + 2.5 * len(panels), 3.2), layout="constrained")
    for axes, (label, lines) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True):
        for line, points in lines.items():
            axes.plot(*zip(*points, strict=True), "o" if ticks else "o-", label=line)
        if ticks:
            axes.set(yscale="log", ylabel=label, xticks=range(len(ticks)), xticklabels=ticks)
            axes.axhline(1, color="grey")
        else:
            axes.set(xscale="log", xlabel="n", ylabel=label, ylim=(0, 1.1 * axes.get_ylim()[1]))
            sizes = sorted({int(n) for points in lines.values() for n, _ in points})
            axes.set_xticks(sizes, [f"{n:,}" for n in sizes])
            axes.minorticks_off()
    axes.legend(fontsize="small")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=100)
