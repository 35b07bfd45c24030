"""Which columns of a table of observations hold the coordinates and the value."""

from __future__ import annotations

import re
from pathlib import Path

from ..common.text_files import COMMENT, Row, cells_of, require_width, separator_of

_SYNONYMS = {  # in English, German, French and Spanish
    "x": r"x1|e|east(ing)?s?|lon(g|gitude)?|rechts(wert)?|ost(wert)?|este?|abscisse|xx",
    "y": r"x2|n|north(ing)?s?|lat(itude)?|hoch(wert)?|nord(wert)?|norte|ordonn[ée]e|yy",
    "z": r"x3|elev(ation)?|height|alt(itude)?|h(ö|oe)he",
}
_LABEL = re.compile(
    r"(.*\b)?(id|name|nom|no|nr|number|index|unnamed \d+|date|datum|time|zeit)"
    r"|fid|well|borehole|station|site|point|sample|brunnen|messstelle|puits|"
)
_ERROR = re.compile(r"error|err|sigma|std|stdev|sd|uncertainty|fehler|erreur")
_UNIT = re.compile(r"\s*(\(.*?\)|\[.*?\])")
_SUMMARY = re.compile(r"(grand |sub)?total|sum|mean|average|summe|gesamt|mittelwert|somme|moyenne", re.IGNORECASE)


def chosen_columns(path: Path, text: str, rows: list[Row], separator: str | None, dim: int) -> list[int]:
    """The columns of x, y, in 3D z, and the value. `rows` and `separator` are what `split` has made of `text`."""
    axes, width = "xyz"[:dim], max(len(cells) for _, cells in rows)
    wanted = f"{', '.join(axes)} and the value"
    above = text.split("\n")[: rows[0][0] - 1]
    titles = _title_row(above, axes, width)
    if not titles or not separator:  # between spaces, a missing cell would move the others
        require_width(path, rows, wanted)
    width = max(width, len(titles))
    for place, cells in rows:
        cells += [""] * (width - len(cells))
        if label := next(filter(_SUMMARY.fullmatch, cells), None):
            raise ValueError(f"{path} has {label!r} on line {place}, which is no observation; delete that line")
    numeric = [k for k in range(width) if any(re.match(r"[-+<>]?\s*[.,]?\d|nan$", row[k]) for _, row in rows)]
    if titles:
        return _by_titles(path, titles, rows, axes, numeric)

    _require_no_titles(path, above, axes, rows[0], separator)
    if len(numeric) != dim + 1:
        raise ValueError(
            f"{path} has {len(numeric)} numbers on a line, but the mesh is in {dim}D; "
            f"write {wanted} on each line, or put the titles {', '.join(axes)}, value above those columns"
        )
    if [rows[0][1][k] for k in numeric] == list("0123"[: dim + 1]):  # as pandas titles columns that have no names
        raise ValueError(f"{path} seems to have the titles 0, 1, 2 on line {rows[0][0]}; title its columns {wanted}")
    return numeric


def _words(title: str) -> list[str]:
    """The words of a title, less its unit: ``XCoord (m)`` has x and coord."""
    title = re.sub(r"(?i)^(utm|coord|pos)?([xyz])(?=coord|koord|pos|utm|$)", r"\1 \2 ", _UNIT.sub("", title))
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).lower())


def _matches(titles: list[str], axis: str) -> list[int]:
    """The titles that name the axis best: x itself before ``pos_x``, and that before ``easting``."""
    words, synonym = [_words(title) for title in titles], re.compile(_SYNONYMS[axis]).fullmatch
    tiers = (
        [k for k, each in enumerate(words) if each == [axis]],
        [k for k, each in enumerate(words) if axis in each],
        [k for k, each in enumerate(words) if len(each) == 1 and synonym(each[0])],
        [k for k, each in enumerate(words) if any(map(synonym, each))],
    )
    return next(filter(None, tiers), [])


def _titles_in(line: str) -> list[str]:
    """The cells of a line above the rows, which may be a comment such as ``# columns: x y value``."""
    line = _UNIT.sub("", re.sub(r"^ *(#+|%|//) *([\w ]+:)?|\s#\s.*", "", line))
    return cells_of(line, separator_of(line))


def _title_row(above: list[str], axes: str, width: int) -> list[str]:
    """The last line that has a title for every column and names x and y in them, or no titles."""
    for line in reversed(above):
        titles = _titles_in(line)
        fits = len(titles) == width or (len(titles) > width and not COMMENT.match(line) and separator_of(line))
        if fits and all(_matches(titles, axis) for axis in axes[:2]):
            return titles
    return []


def _by_titles(path: Path, titles: list[str], rows: list[Row], axes: str, numeric: list[int]) -> list[int]:
    said = f"{path} has the titles {', '.join(map(repr, titles))}"
    found = [_matches(titles, axis) for axis in axes]
    columns = [each[0] for each in found if len(each) == 1]
    if len(set(columns)) < len(axes):
        raise ValueError(f"{said}, but the mesh is in {len(axes)}D; title one column each {', '.join(axes)} and value")
    measured = {k for k in numeric if any(re.fullmatch(r"[-+]?\d*[.,]\d+", cells[k]) for _, cells in rows)}
    labels = {k for k in numeric if _LABEL.fullmatch(" ".join(_words(titles[k])))} - measured
    others = [k for k in numeric if k not in columns and k not in labels]
    if len(others) > 1:  # a constant z is the height of a 2D mesh, and a varying one calls for a 3D mesh
        heights = [k for k in others if _words(titles[k]) == ["z"]]
        others = [k for k in others if k not in heights or len({cells[k] for _, cells in rows}) > 1]
        if not set(heights) & set(others):
            others = [k for k in others if _words(titles[k]) == ["value"]] or others
    if len(others) == 1 and _ERROR.fullmatch(" ".join(_words(titles[others[0]]))):
        raise ValueError(f"{said}, of which only an error seems to be measured; title the column to be fitted value")
    if len(others) != 1:
        raise ValueError(
            f"{said}, with {len(others)} columns of numbers beside {', '.join(axes)} of the {len(axes)}D mesh; "
            "keep the one that is to be fitted, and title it value"
        )
    return columns + others


def _require_no_titles(path: Path, above: list[str], axes: str, first: Row, separator: str | None) -> None:
    """Refuse what may be titles that were not understood, since they may give another order than x, y, value."""
    for comments in (False, True):
        lines = [line for line in above if bool(COMMENT.match(line)) == comments and line.strip()]
        words = re.findall(r"\w+", _UNIT.sub("", " ".join(lines)))
        places = [_matches(words, axis) for axis in axes[:2]]
        in_order = all(places) and places[0][0] < places[1][0] and max(map(max, places)) < len(words) - 1
        doubtful = lines if all(places) and not (comments and in_order) else []
        if not comments:
            doubtful += [line for line in lines if len(cells_of(_UNIT.sub("", line), separator)) == len(first[1])]
        elif lines and separator and not all(places):
            cells = _titles_in(lines[-1])
            doubtful += lines[-1:] * (
                len(cells) == len(first[1]) and all(map(str.isalpha, cells)) and separator in lines[-1]
            )
        if doubtful:
            raise ValueError(
                f"{path} has {doubtful[-1].strip()!r} above the {len(first[1])} cells of line {first[0]}, "
                f"which does not say which is which; give each column one title, among them {', '.join(axes)} "
                "and value, or delete that line if those are the columns, in that order"
            )
