"""A user's own mesh and observations. The first rank reads them, and every rank gets the result or the error."""

from __future__ import annotations

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from ..common.distribute import on_first_rank
from ..common.text_files import decoded, numbers, split
from .columns import chosen_columns
from .meshes import Mesh, point_text
from .model import Observations

_NO_DATA = -999.25, -9999, -99999, -999999  # as well logs and GIS programs mark gaps
_SECONDS, _SECONDS_PER_MEGABYTE = 30, 10  # that a mesh's reader gets; it never ends on some files that are cut short
_CAUSE = re.compile(r"(?:MFEM abort:|-->|Error:) *(\w.+|'.+)")  # in what that reader prints as it fails


def read_observations(path: Path, dim: int, noise: float) -> Observations:
    """A table with a point and a value on each line. The deviation is the share `noise` of the largest value."""
    row = f"{', '.join('xyz'[:dim])} and the value"

    def read() -> Observations:
        if (text := decoded(_content(path, "--data"))) is None:
            raise ValueError(f"{path} is not plain text; save it as CSV, with {row} on each line")
        rows, separator = split(path, text, row)
        table = numbers(path, rows, chosen_columns(path, text, rows, separator, dim), separator, thousands=False)
        if len(gaps := np.flatnonzero(~np.isfinite(table).all(axis=1))):
            raise ValueError(f"{path} has nan or inf on line {rows[gaps[0]][0]}; leave out such lines")
        if len(gaps := np.flatnonzero(np.isin(table[:, -1], _NO_DATA))):
            raise ValueError(
                f"{path} has {table[gaps[0], -1]:g} on line {rows[gaps[0]][0]}, which stands for no data; "
                "leave out such lines"
            )
        if not table[:, -1].any():
            raise ValueError(f"the values in {path} are all zero; put them in the last column, or title theirs value")
        return Observations(table[:, :-1], table[:, -1], noise * np.abs(table[:, -1]).max())

    return on_first_rank(read)


def read_mesh(path: Path) -> Mesh:
    """The mesh in a file, cut into triangles or tetrahedra."""

    def read() -> Mesh:
        seconds = _SECONDS + _SECONDS_PER_MEGABYTE * len(_content(path, "--mesh")) / 1e6
        with tempfile.TemporaryDirectory() as folder:
            arrays = Path(folder, "arrays.npz")
            command = [sys.executable, "-m", f"{__package__}.mesh_reader", str(path), str(arrays)]
            try:
                subprocess.run(command, capture_output=True, timeout=seconds, check=True)
            except (subprocess.CalledProcessError, subprocess.TimeoutExpired) as error:
                said = _CAUSE.findall((error.stderr or b"").decode(errors="replace"))
                cause = said[-1].strip() if said else ""
                if "PyMFEM" not in cause:
                    cause = "it is damaged, or of an unknown format or kind of cell" + f" ({cause})" * bool(cause)
                raise ValueError(
                    f"cannot read the mesh in {path}: {cause}. "
                    "You may save it with linear cells, as a .vtu or in Gmsh's format 2.2 or 4.1"
                ) from None
            with np.load(arrays) as found:
                if "fault" in found:
                    raise ValueError(f"the mesh in {path} {found['fault']}")
                mesh = Mesh(found["vertices"], found["cells"])
        if len(seams := Mesh(mesh.normalized(mesh.vertices), mesh.cells).seams()):
            raise ValueError(
                f"the mesh in {path} has cells that overlap, or touch without sharing a whole side, near "
                f"{point_text(mesh.vertices.min(axis=0) + mesh.extent * seams[0])}; "
                "fuse its parts, and leave no hanging nodes or folds"
            )
        return mesh

    return on_first_rank(read)


def _content(path: Path, option: str) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise ValueError(f"cannot read {option} {path}: {error.strerror}; check the path") from None
