"""The tables of docs/performance.md. Most are on an exponential covariance compressed to 1e-3."""

from __future__ import annotations

import argparse
import os
from pathlib import Path

from benchmarks import entries, tables


def main() -> None:
    cases = [tables.speed, tables.growth, tables.large, tables.parallel, tables.messages, tables.cube, tables.start]
    cases += [entries.entries]
    by_name = {table.__name__: table for table in cases}
    lines = [f"  {name}: {table.__doc__}" for name, table in by_name.items()]
    lines += ["  methods: Each method of building.", "  algebra: Recompression, an update and a norm."]
    lines += ["  refinement: The PC, as the mesh and the data grow.", "  repeated: The PC, over many solves."]
    lines += ["  kernels: The product's vector code, against plain Numba loops and BLAS."]
    lines += ["  eigen: The eigensolver for small matrices, against LAPACK's."]
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="\n".join(["tables:", *lines]), formatter_class=argparse.RawDescriptionHelpFormatter
    )
    names = [*by_name, "methods", "algebra", "refinement", "repeated", "kernels", "eigen"]
    parser.add_argument("table", nargs="?", default="speed", choices=names)
    parser.add_argument("--sides", type=_count, nargs="+", default=[], help="of square grids")
    parser.add_argument(
        "--cubes", type=_count, nargs="+", default=[], help="of cubic grids, in speed, large, kernels, cube"
    )
    parser.add_argument("--threads", type=_count, nargs="+", default=[1], help="in speed")
    parser.add_argument(
        "--ranks", type=_count, nargs="+", default=[1], help="in speed and cube; this command starts them"
    )
    parser.add_argument("--plots", type=Path, help="a folder for the pictures of speed, growth and refinement")
    options = parser.parse_args()
    if options.table in by_name:
        by_name[options.table](options)
    else:
        os.environ["OMP_NUM_THREADS"] = "1"
        # These start MPI, after which this process could start no ranks.
        from benchmarks import informed, kernels, methods

        if options.table in ("kernels", "eigen"):
            getattr(kernels, options.table)(options)
        elif options.table in ("methods", "algebra"):
            getattr(methods, options.table)()
        else:
            getattr(informed, options.table)(options)


def _count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not positive")
    return int(text)


if __name__ == "__main__":
    main()
