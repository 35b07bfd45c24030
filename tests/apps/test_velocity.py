import numpy as np
import pytest

from petsc_h2_apps.helmholtz.velocity import faulted_layers, read

SPEED = faulted_layers()[::8, ::8]
METRES, SHAPE = 1000 * SPEED, SPEED.shape


def written(tmp_path, content):
    path = tmp_path / "model.bin"
    with path.open("wb") as file:
        file.write(content) if isinstance(content, bytes) else np.save(file, content)
    return path


def raw(grid, kind="<f4"):
    return grid.T.astype(kind).tobytes()


def text(grid, form="{:g}", separator=","):
    return "".join(separator.join(map(form.format, row)) + "\n" for row in grid).encode()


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
        (text(METRES), None),
        (text(METRES.T), SHAPE),
        (text(SPEED, "{:.18e}", " "), None),
        (text(SPEED, "{:8.3f}", "").replace(b"\n", b"\r"), None),
        (b"\xef\xbb\xbfModel A, in m/s\r\n\r\n# from the survey\r\n" + text(METRES, "{:g}", ", ") + b",,,\n", None),
        (text(METRES, "{:g}", "\t").decode().encode("utf-16"), None),
        (b"sep=;\n" + text(SPEED, "{:g}", ";").replace(b".", b","), None),
        (text(SPEED, "{:.2f}", " ").replace(b".", b","), None),
        (text(METRES, '"{:,.1f}"'), None),
        (text(METRES, "{:,.0f}", ";"), None),
    ],
    ids=range(18),
)
def test_every_form_gives_the_same_model(tmp_path, content, shape):
    assert np.allclose(read(written(tmp_path, content), shape), SPEED, rtol=1e-6)


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [("", "utf-8"), ("\ufeff", "utf-8"), ("\ufeff", "utf-16-le"), ("\ufeff", "utf-16-be"), ("", "cp1252")],
)
def test_every_encoding_gives_the_same_model(tmp_path, mark, encoding, line_end):
    table = text(METRES, "{:,.0f}", ";").decode().replace(",", "\u00a0")  # as a French spreadsheet groups thousands
    content = f"{mark}Modèle A \u2013 vitesses\n# à 20 °C\n{table}".replace("\n", line_end).encode(encoding)
    assert np.allclose(read(written(tmp_path, content), None), SPEED, rtol=1e-6)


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
        (text(METRES.T), None, "add --shape 31 96"),
        (text(METRES.reshape(-1, 1)), None, "single row or column"),
        (text(METRES[:, :3]), None, "list of points"),
        (text(np.vstack([np.linspace(100, 9000, 96), METRES])), None, "first row .* like coordinates"),
        (text(np.column_stack([np.linspace(100, 2900, 31), METRES])), None, "first column .* like coordinates"),
        (text(METRES)[:-11], None, "94 cells on line 31, but 96 on line 1"),
        (b"1500,1500,1500\n1600,,1600\n", None, "an empty cell on line 2, column 2"),
        (
            b"1500,1500,1500\n#N/A,1600,1600\n1700,1700,1700",
            None,
            "'#N/A', which is no number like the others, on line 2",
        ),
        (b"speeds\n", None, "no row of numbers"),
        (b"PK\x03\x04\x14\x00", None, "workbook"),
        (b"\x93NUMPY\x01", None, "no whole .npy"),
        (b"", SHAPE, "has 0 bytes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_doubtful_file_is_refused(tmp_path, content, shape, message):
    with pytest.raises(ValueError, match=message):
        read(written(tmp_path, content), shape)


@pytest.mark.parametrize(
    ("content", "shape", "expected"),
    [
        (b"950;950;950\n1.500;1.500;2.250\n", None, [[0.95] * 3, [1.5, 1.5, 2.25]]),
        (b"2 2 2\n2.500 2.500 3\n", None, [[2] * 3, [2.5, 2.5, 3]]),
        (b"1.5 1.6 1.7 1.8\n2.5 2.6 2.7 2.8\n", (2, 4), [[1.5, 1.6, 1.7, 1.8], [2.5, 2.6, 2.7, 2.8]]),
        (raw(np.full((2, 3), 2.3)), (2, 3), 2.3),
    ],
    ids=["thousands", "decimals", "text of the size of a raw file", "a printable raw file"],
)
def test_a_file_that_looks_like_another_kind(tmp_path, content, shape, expected):
    assert np.allclose(read(written(tmp_path, content), shape), expected)
