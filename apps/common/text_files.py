"""Reading text, and tables of numbers, as people type them and as spreadsheets export them."""

from __future__ import annotations

import csv
import re
from pathlib import Path

import numpy as np
from bs4.dammit import UnicodeDammit

Row = tuple[int, list[str]]  # a line's number, and its cells

# For a file with no byte-order mark. Statistical detectors have too little to go on here, and misread valid UTF-8.
_ENCODINGS = ["utf-8", "cp1252", "latin-1"]
_NUMBERS = {  # by the decimal mark; the other mark, a space or an apostrophe may group thousands
    mark: re.compile(
        rf"[-+]?((?=[{mark}]?\d)(\d*|[1-9]\d?\d?([{other} '’]\d{{3}})+)([{mark}]\d*)?([ed][-+]?\d+)?|nan|inf)", re.I
    )
    for mark, other in (".,", ",.")
}
_DOUBTFUL = re.compile(r"[-+]?[1-9]\d?\d?[.,]\d{3}")  # 1,500 is 1.5 or 1500
_PLAIN = {0x2013: "-", 0x2212: "-"} | {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}  # and full width
_GAP = r"#(N/A|NV|##|[A-Z/0]+[!?])"  # a spreadsheet's error is no comment: to drop its row would move all below it
COMMENT = re.compile(rf"^\s*(?!{_GAP})(#|%|//).*|((?<=\d)\s*(?!{_GAP})#|\s#\s).*|^#+$")
_NAMED = re.compile(r"(?=[^\W\d])[^,;\t|]*#[^,;\t|]*([,;\t|] ?[-+.,\deE]+){3}|#\d+([,;\t|] ?[-+]?\d+[.,]\d+){3}")


def decoded(content: bytes) -> str | None:
    """The text of a file, with plain line ends and spaces, or None if the file is not text."""
    text = (content and UnicodeDammit(content, user_encodings=_ENCODINGS).unicode_markup) or ""
    text = re.sub(r"\r+\n?", "\n", re.sub("[\ufeff\u200b]", "", text.rstrip("\x1a")))
    return None if re.search(r"[\x00-\x08\x0e-\x1f]", text) else re.sub(r"[^\S \t\n]", " ", text)


def read_grid(path: Path, text: str, row: str = "the speeds of one depth", thousands: bool = True) -> np.ndarray:
    """The ``(rows, columns)`` table of numbers in `text`, below any titles. See `split` and `numbers` for the rest."""
    rows, separator = split(path, text, row)
    start = min(next((column for column, cell in enumerate(cells) if cell), 0) for _, cells in rows)
    require_width(path, rows, row)
    return numbers(path, rows, list(range(start, len(rows[0][1]))), separator, thousands)


def split(path: Path, text: str, row: str) -> tuple[list[Row], str | None]:
    """The rows below any titles, and their separator. In errors, `path` names the file and `row` a line's content."""
    lines = [(place, _uncommented(line)) for place, line in enumerate(text.translate(_PLAIN).split("\n"), 1)]
    lines = [(place, line) for place, line in lines if line.strip(" \t,;|\"'")]
    while lines and _is_title(lines[0][1]):
        del lines[0]
    if not lines:
        raise ValueError(f"{path} is text with no row of numbers; write {row} on each line")
    separator = separator_of(lines[len(lines) // 2][1])  # the middle line is no title or footer
    return [(place, cells_of(line, separator)) for place, line in lines], separator


def _uncommented(line: str) -> str:
    """A # may also be part of a name in the first cell, as in ``MW # 1``. Such a row is not lost."""
    return line if _NAMED.match(line) else COMMENT.sub("", line)


def _is_title(line: str) -> bool:
    """Whether a line is mostly words. Any other is a row, however it is separated, and so is never skipped."""
    if re.match(r"\s*[-+]?[\d.,]*\d[,;\t|](?! [^\W\d])", line):  # a number that fills the first cell
        return False
    words = re.findall(r"[^\s,;|\"']+", re.sub(r"\(.*?\)|\[.*?\]|\d+([-/:]\d+)+", " text ", line))  # units and dates
    values = sum(bool(re.match(rf"[-+<>]?\.?\d|{_GAP}|(nan?|n/a)$", word, re.I)) for word in words)
    most = 2 if separator_of(line) in ("\t", ";", "|") or re.search(r"\d,\S", line) else 3  # prose may have two
    return values < min(most, len(words), max(2, len(words) - values)) or not words


def separator_of(line: str) -> str | None:
    """The separator of a line's cells, or None for spaces."""
    line = re.sub(r'"[^"]*"', "0", line.strip())
    spaced = sum(bool(_NUMBERS[","].fullmatch(word)) for word in line.split()) > 1 and ", " not in line
    return next((mark for mark in "\t;|" + "," * (not spaced) if mark in line), None)


def cells_of(line: str, separator: str | None) -> list[str]:
    parts = next(csv.reader([line if separator else line.strip()], delimiter=separator or " ", skipinitialspace=True))
    cells = [part.strip().strip("\"'").strip() for part in parts]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def require_width(path: Path, rows: list[Row], row: str) -> None:
    for place, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise ValueError(
                f"{path} has {len(cells)} cells on line {place}, but {len(rows[0][1])} on line {rows[0][0]}; "
                f"write {row} on each line, with one kind of separator, and start any other line with #"
            )


def numbers(path: Path, rows: list[Row], columns: list[int], separator: str | None, thousands: bool) -> np.ndarray:
    """Those columns as numbers, with the one decimal mark that suits them all.

    Where the table does not show what the mark in 1,500 or 1.500 is, that is refused, but for a point in a program's
    output. With `thousands`, for values whose unit is told later, it is 1500 beside a number such as 950, and else 1.5.
    """
    cells = [(place, column, each[column]) for place, each in rows for column in columns]
    faults = {mark: [each for each in cells if not form.fullmatch(each[2])] for mark, form in _NUMBERS.items()}
    mark = min(faults, key=lambda mark: len(faults[mark]))
    for place, column, cell in faults[mark]:
        found = f"{cell!r}, which is no number like the others," if cell else "an empty cell"
        raise ValueError(
            f"{path} has {found} on line {place}, column {column + 1}; fill any gaps, leave out labels and units, "
            f"use one decimal mark, and write numbers as 1500{mark}5 or 1{mark}5e3"
        )
    either = not any(faults.values())
    doubtful = [each for each in cells if _DOUBTFUL.fullmatch(each[2])]
    whole = {(column, len(cell)) for _, column, cell in cells if cell.lstrip("+-").isdigit()}
    if thousands and either and doubtful:
        mark = "," if ("," in doubtful[0][2]) != any(digits > 2 for _, digits in whole) else "."
    mixed, groups = {column for column, _ in whole}, any("," in cell and "." in cell for *_, cell in cells)
    for place, column, cell in [] if thousands else doubtful:
        by_program = "." in cell and (separator == "," or (separator in (None, "|") and column not in mixed))
        # A column with no other kind of number may come from a source that has another decimal mark.
        if not (by_program if either else mark in cell or groups or column in mixed):
            raise ValueError(
                f"{path} has {cell!r} on line {place}, where the mark may be for decimals or for thousands; "
                "save it with no marks for thousands, or with a count of decimals other than three"
            )
    to_python = str.maketrans({**dict.fromkeys(".,'’ "), mark: ".", "d": "e", "D": "e"})
    return np.array([float(cell.translate(to_python)) for *_, cell in cells]).reshape(len(rows), -1)
