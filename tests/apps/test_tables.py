"""Tables of observations, as people type and export them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from petsc_h2_apps.advection.files import read_observations
from petsc_h2_apps.common.text_files import read_grid


def read(folder, content, dim=2):
    (folder / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    found = read_observations(folder / "a.csv", dim, 0.01)
    assert found.deviation == 0.01 * np.abs(found.values).max()
    return np.column_stack([found.points, found.values]).tolist()


@pytest.mark.parametrize(
    "content",
    [
        "0.125 0.500 100\n0.250 0.750 -200\n",
        "x;y;Größe\r\n0,125;0,5;1E2\r\n0,25;0,75;-200,0\r\n;;\r\n".encode("cp1252"),
        "0,125 0,5 1e2\n0,25 0,75 -200\n",
        '# mine\n"x"\t"y"\t"u"\n.125\t.5\t100\n.25\t.75\t\u2212200'.encode("utf-16"),
        "sep=;\nWells of 2024\n\n;x;y;c\n;m;m;kg/m³\n;0,125;0,5;100\n;0,25;0,75;-200\n",
        "0.125, 0.5, 1.0D+02  # the first\n# 9, 9, 9\n0.25, 0.75, -200\n",
        "W 1,0.125,0.5,100\nW 2,0.25,0.75,-200\n",
        "W1 0,125 0,5 100\nW2 0,25 0,75 -200\n",
        'Well #,x,y,head,note\n"Well #1, north",0.125,0.5,100,dry\nWell #2,0.25,0.75,-200\n',
        ",x,y,u\n0,0.125,0.5,100\n1,0.25,0.75,-200\n",
        "Well ID,Date,y,x,z,head\n7,2024-05-01,0.5,0.125,3,100\n8,2024-05-02,0.75,0.25,3,-200\n",
        "x,y,depth,Value\n0.125,0.5,7,100\n0.25,0.75,8,-200\n",
        "# the points x, y in metres, and their heads\n0.125 0.5 100\n0.25 0.75 -200\n",
        "x,y,u,\n0.125,0.5,100,\n0.25,0.75,-200,\n",
        "Wells 2024\nSaved 2024-05-01 12:30\n0.125,0.5,100\n0.25,0.75,\u2013200\n",
    ],
    ids=range(15),
)
def test_observations_as_people_save_them(tmp_path, content):
    assert read(tmp_path, content) == [[0.125, 0.5, 100], [0.25, 0.75, -200]]


@pytest.mark.parametrize("start", ["", "# ", "# wells\n", "% columns: "])
@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize(
    "titles",
    [
        ("Head (m)", "Y (m)", "X (m)"),
        ("c [kg/m³]", "y [m, UTM 32]", "x [m, UTM 32]"),
        ("N", "y_m", "x_m"),
        ("z", "POINT_Y", "POINT_X"),
        ("value", "Northing", "Easting"),
        ("Messwert", "Hochwert", "Rechtswert"),
        ("charge", "ordonnée", "abscisse"),
        ("flux_x", "y", "x"),
        ("u", "YCoord", "xcoord"),
        ("u", "UTM_N", "UTM_E"),
        ("u", "x2", "x1"),
    ],
    ids=lambda titles: titles[1],
)
def test_columns_go_by_their_titles(tmp_path, titles, separator, start):
    lines = [titles, ("5", "0.2", "0.7"), ("9", "0.3", "0.1")]
    assert read(tmp_path, start + "\n".join(map(separator.join, lines))) == [[0.7, 0.2, 5], [0.1, 0.3, 9]]


def test_titles_in_three_dimensions(tmp_path):
    assert read(tmp_path, "c,elevation,x,y\n4,3,1,2\n", dim=3) == [[1, 2, 3, 4]]
    with pytest.raises(ValueError, match="title one column each x, y, z"):
        read(tmp_path, "x,y,depth,c\n1,2,3,4\n", dim=3)


@pytest.mark.parametrize("marks", [",.", ".,", "'.", "’.", "\u202f,", "\u00a0,", " ."])
@given(
    table=st.lists(st.tuples(*[st.integers(1, 10**10)] * 3), min_size=1, max_size=3),
    decimals=st.integers(0, 4),
    separator=st.sampled_from(";\t,"),
)
def test_numbers_of_any_country_are_read_right_or_called_ambiguous(tmp_path_factory, marks, table, decimals, separator):
    table = np.round((np.array(table) % 10 ** (np.array(table) % 9 + 1) + 1) / 10**decimals, decimals)
    cells = [[f"{each:,.{decimals}f}".translate(str.maketrans(",.", marks)) for each in row] for row in table]
    if separator == "," and marks == ".,":  # a point between commas is a decimal one
        separator = ";"
    text = "\n".join(separator.join(f'"{cell}"' for cell in row) for row in cells)
    try:
        outcome = read(tmp_path_factory.mktemp("table"), text)
    except ValueError as error:
        outcome = str(error)
    assert outcome == table.tolist() or (decimals in (0, 3) and "for decimals or for thousands" in outcome)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('0.5,0.25,"1,250"\n0.5,0.75,950\n', [1250, 950]),
        ("1.120,5;1.250,5;1.250\n1.900,5;1.700,5;950\n", [1250, 950]),
        ("120,250,1.250\n900,700,950\n", [1.25, 950]),
        ("120.500 250.000 1.250\n900.000 700.000 9.500\n", [1.25, 9.5]),
        ("0,5;0,25;1,250\n0,5;0,75;950\n", [1.25, 950]),
    ],
)
def test_the_rest_of_the_table_tells_thousands_from_decimals(tmp_path, content, expected):
    assert [row[2] for row in read(tmp_path, content)] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,0.1,0.2,3\n", "4 numbers on a line, but the mesh is in 2D"),
        ("0.1,0.2,3\n0.1,0.2,nan\n", "nan or inf on line 2"),
        ("0.1,0.2,3\n0.1,,3\n", "empty cell on line 2"),
        ("0.1,0.2,0\n", "all zero"),
        ("x,y,u\n", "write x, y and the value on each line"),
        (b"PK\x03\x04\x00", "not plain text"),
        ('120,250,"1,250"\n900,700,950\n', "'1,250' on line 1, where the mark may be"),
        ("120;250;950\n900;700;1.250\n", "'1.250' on line 2, where the mark may be"),
        ("120 250 950\n900 700 1.250\n", "'1.250' on line 2, where the mark may be"),
        ("0.1;0.2;1,5\n0.3;0.4;950\n", "'1,5', which is no number like the others, on line 1"),
        ("0.1;0.2;1,500\n0.3;0.4;2,250\n", "'1,500' on line 1, where the mark may be"),
        ("x,y,u\n120,250,1,250\n900,700,950\n", "3 cells on line 3, but 4 on line 2"),
        ("x,y,u\n120,250,1,250\n900,700,2,300\n", "above the 4 cells of line 2"),
        ("0.1,0.2,10³\n0.3,0.4,5\n", "'10³', .* line 1, column 3.* 1.5e3"),
        ("0.1,0.2,3\n0.3,0.4,1½\n", "'1½'"),
        ("0.1,0.2,<0.5\n0.3,0.4,5\n", "'<0.5'"),
        ("0.1 m,0.2 m,3 mg\n0.3,0.4,5\n0.3,0.5,5\n", "'0.1 m'"),
        ("0.1\t0.2\t3\n0.3,0.4,5\n0.5,0.6,7\n", "one kind of separator"),
        ("x,y,u\n0.1\t0.2\t3\n0.3,0.4,5\n0.5,0.6,7\n", "on line 2"),
        ("name,x,y,u\nThe old mill pond,0.1,,3\nB,0.3,0.4,5\nC,0.5,0.6,7\n", "line 2"),
        ("name,x,y,u\nA,0.3,0.4,5\nB,0.5,0.6,7\nMean,0.4,0.5,6\n", "'Mean' on line 4"),
        ("0,1,2\n0.1,0.2,3\n", "titles 0, 1, 2"),
        ("c,b,a\n0.1,0.2,3\n", "does not say which is which"),
        ("hydraulic head x y\n3 0.1 0.2\n", "does not say which is which"),
        ("# first y and then x, in metres\n0.1 0.2 3\n", "does not say which is which"),
        ("id,x,y\n1,0.1,0.2\n", "0 columns of numbers beside x, y"),
        ("x,y,head,error\n0.1,0.2,3,1\n", "2 columns of numbers beside x, y"),
        ("x,y,z,value\n0.1,0.2,3,1\n0.1,0.2,4,1\n", "2 columns of numbers beside x, y of the 2D mesh"),
        ("x,y,depth,NO\n0.1,0.2,3,0.5\n0.1,0.2,4,0.6\n", "2 columns of numbers"),
    ],
    ids=lambda value: "" if "\n" in str(value) else None,
)
def test_observations_that_do_not_fit(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("first", ["1500\t1500\t1500", "1500 m/s,1500 m/s,1500 m/s", "NA,NA,NA", "#N/A,#N/A,#N/A"])
def test_the_first_row_of_a_grid_is_never_taken_for_titles(first):
    with pytest.raises(ValueError, match="line 1"):
        read_grid("a.csv", f"{first}\n1600,1600,1600\n1700,1700,1700\n")


@pytest.mark.parametrize("name", ["#1", "MW # 1", "MW1#a"])
def test_a_hash_in_a_name_loses_no_row(tmp_path, name):
    (tmp_path / "a.csv").write_text(f"name,x,y,v\n{name},0.7,0.2,0.5\n#W3,0.5,0.5,0.5\nW2,0.1,0.3,0.9\n")
    assert read_observations(tmp_path / "a.csv", 2, 0.01).values.tolist() == [0.5, 0.9]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y,v\n0.7,,dry\n0.1,0.3,0.9", "line 2"),
        ("x,y,v\n0.7,0.2,-9999\n0.1,0.3,0.9", "no data"),
        ("x,y,sample,error\n0.7,0.2,5,0.01\n0.1,0.3,9,0.01", "only an error"),
        ("# row,col,value\n0.7,0.2,0.5\n0.1,0.3,0.9", "which is which"),
    ],
)
def test_gaps_and_unknown_titles_are_not_taken_for_data(tmp_path, content, message):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        read_observations(tmp_path / "a.csv", 2, 0.01)
