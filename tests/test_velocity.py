import numpy as np
import pytest

from petsc_h2_apps.helmholtz.velocity import faulted_layers, read

SPEED = faulted_layers()[::8, ::8]
SHAPE = SPEED.shape


def written(tmp_path, content):
    path = tmp_path / "model.bin"
    with path.open("wb") as file:
        file.write(content) if isinstance(content, bytes) else np.save(file, content)
    return path


def raw(grid, kind="<f4"):
    return grid.T.astype(kind).tobytes()


@pytest.mark.parametrize(
    ("content", "shape"),
    [
        (SPEED, None),
        (np.rint(1000 * SPEED).astype("i2"), None),
        (np.asfortranarray(SPEED[None]), SHAPE),
        (SPEED.T, SHAPE),
        (raw(SPEED), SHAPE),
        (raw(1000 * SPEED), SHAPE),
        (raw(1000 * SPEED, ">f4"), SHAPE),
        (raw(SPEED, ">f4"), SHAPE),
    ],
    ids=range(8),
)
def test_every_form_gives_the_same_model(tmp_path, content, shape):
    assert np.allclose(read(written(tmp_path, content), shape), SPEED, rtol=1e-6)


@pytest.mark.parametrize(
    ("content", "shape", "message"),
    [
        (SPEED.T, None, r"add --shape 31 96 if it is \[x, depth\]"),
        (SPEED, (30, 96), "leave out --shape"),
        (SPEED.ravel(), None, "save a 2D array"),
        (SPEED + 0j, None, "real speeds"),
        (np.where(SPEED > 4, np.nan, SPEED), None, "nan at depth index"),
        (np.where(SPEED > 4, -999.25, SPEED), None, "null values"),
        (SPEED**-2 * 1e-6, None, "no speeds"),
        (raw(SPEED), None, "add --shape"),
        (raw(SPEED), SHAPE[::-1], "use --shape 31 96"),
        (raw(SPEED.T), SHAPE, "row by row"),
        (raw(SPEED)[:-4], SHAPE, "calls for 11,904"),
        (raw(SPEED, "<f8"), SHAPE, "float32"),
        (b"1500,1500\r\n1600,1600\r\n", None, "is text"),
        (b"\x93NUMPY\x01", None, "no whole .npy"),
        (b"", SHAPE, "has 0 bytes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_doubtful_file_is_refused(tmp_path, content, shape, message):
    with pytest.raises(ValueError, match=message):
        read(written(tmp_path, content), shape)
