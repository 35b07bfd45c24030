"""Velocity models: ``[depth, x]`` arrays in km/s, whose corners are those of the domain."""

from __future__ import annotations

from pathlib import Path

import numpy as np

WIDTH, DEPTH = 9.192, 2.904  # km
_SLOWEST, _FASTEST = 0.1, 20.0  # km/s; wide enough for any rock, and narrow enough to tell the unit
_ROUGHER = 1.5  # a raw file is taken to be in the other order if that is this much smoother


def faulted_layers() -> np.ndarray:
    """Water over folded layers that two faults cut, with a slow lens of gas."""
    z, x = np.meshgrid(np.linspace(0, DEPTH, 243), np.linspace(0, WIDTH, 767), indexing="ij")
    throw = 0.28 * (x > 2.9 + 0.55 * z) - 0.36 * (x > 6.9 - 0.45 * z)
    age = z + np.minimum(z / 0.6, 1) * (0.16 * np.sin(0.9 * x) - 0.025 * (x - WIDTH / 2) - throw)
    tops = [0.45, 0.75, 1.0, 1.35, 1.65, 2.0, 2.4]
    speed = np.array([1.75, 2.1, 2.6, 2.3, 3.1, 3.7, 3.3, 4.3])[np.searchsorted(tops, age)]
    speed[np.hypot((x - 4.9) / 0.55, (z - 0.72) / 0.11) < 1] = 1.7
    return np.where(z < 0.15, 1.5, speed)


def read(path: Path, shape: tuple[int, int] | None) -> np.ndarray:
    """From a ``.npy`` file of ``[depth, x]``, or raw float32 of `shape` ``(nz, nx)``, in m/s or km/s."""
    try:
        with path.open("rb") as file:
            is_npy = file.read(6) == b"\x93NUMPY"
        values = _read_npy(path, shape) if is_npy else _read_raw(path, shape)
    except OSError as error:
        raise ValueError(f"cannot read --model {path}: {error.strerror}; give the path of a velocity grid") from None
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(f"{path} has {values[row, column]} at depth index {row}, x index {column}; fill the gaps")
    speed = _in_kilometres(values)
    if speed is None:
        raise ValueError(
            f"the values of {path} run from {values.min():g} to {values.max():g}, which are no speeds in m/s or km/s "
            f"({_SLOWEST:g} to {_FASTEST:g} km/s); convert them, and replace any zeros or null values"
        )
    return speed


def _read_npy(path: Path, shape: tuple[int, int] | None) -> np.ndarray:
    try:
        values = np.load(path, allow_pickle=False).squeeze()
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} is no whole .npy file of numbers ({error}); save it again by numpy.save") from None
    if values.ndim != 2 or values.dtype.kind not in "fiu":
        raise ValueError(f"{path} holds {values.dtype} of shape {values.shape}; save a 2D array of real speeds")
    if shape is None:
        if values.shape[0] > values.shape[1]:
            tall, wide = (f"--shape {a} {b}" for a, b in (values.shape, values.shape[::-1]))
            raise ValueError(
                f"{path} has shape {values.shape}, more rows than columns, though the domain is wide; "
                f"add {wide} if it is [x, depth], or {tall} if it is [depth, x]"
            )
    elif values.shape != shape:
        if values.shape != shape[::-1]:
            raise ValueError(f"{path} has shape {values.shape}, but --shape is {shape}; leave out --shape")
        values = values.T
    return values.astype(float)


def _read_raw(path: Path, shape: tuple[int, int] | None) -> np.ndarray:
    content = path.read_bytes()
    if content.startswith(b"PK"):
        raise ValueError(f"{path} is an archive, such as .npz; save the one array by numpy.save")
    if (
        content
        and all(32 <= byte < 127 or byte in b"\t\r\n" for byte in content[3:1000])
        and content[:4] != content[4:8]
    ):
        raise ValueError(f"{path} is text; convert it, as by numpy.save('model.npy', numpy.loadtxt(...))")
    if shape is None:
        raise ValueError(f"{path} is not a .npy file; for raw float32, add --shape NZ NX")
    if len(content) != (size := 4 * shape[0] * shape[1]) or min(shape) < 2:
        raise ValueError(
            f"{path} has {len(content):,} bytes, but --shape {shape[0]} {shape[1]} calls for {size:,}"
            "; give the shape of a 2D grid of float32 with no header"
        )
    with np.errstate(invalid="ignore"):
        little, big = (np.frombuffer(content, kind).astype(float) for kind in ("<f4", ">f4"))
    values = big if _in_kilometres(little) is None and _in_kilometres(big) is not None else little
    if not np.isfinite(values).all():
        return values.reshape(shape[::-1]).T

    # Seismic files hold one trace after another. Any other order, or a swapped shape, makes stripes of the layers.
    traces, rows = values.reshape(shape[::-1]).T, values.reshape(shape)
    if _ROUGHER * _roughness(rows) < _roughness(traces):
        raise ValueError(
            f"{path} is much rougher as {shape[1]} traces of {shape[0]} depths than the other way round; if it has "
            f"{shape[1]} depths, use --shape {shape[1]} {shape[0]}; if it is stored row by row, save it as .npy"
        )
    return traces


def _roughness(grid: np.ndarray) -> float:
    return sum(float(np.abs(np.diff(grid, axis=axis)).mean()) for axis in (0, 1))


def _in_kilometres(values: np.ndarray) -> np.ndarray | None:
    return next((v for v in (values, values / 1000) if ((v >= _SLOWEST) & (v <= _FASTEST)).all()), None)
