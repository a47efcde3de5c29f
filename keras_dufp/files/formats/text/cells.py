"""Turns a line of text into cells, and a cell into a number."""

import csv
import re

_UNSIGNED = r"(?:(?:\d+(?:\.\d*)?|\.\d+|\d+,\d+)(?:e[+-]?\d+)?|inf(?:inity)?|nan)"
_REAL = re.compile(rf"[+-]?{_UNSIGNED}", re.I)
_COMPLEX = re.compile(rf"(?:[+-]?{_UNSIGNED}[+-]|[+-]?){_UNSIGNED}?[ij]", re.I)
_BROKEN = re.compile(
    r"\(?[+-]?[.,]?\d\S*(\s\d{3}\S*)*|.*\d[+-][\d.]+[ij]|#\S+|n/?a|null|none|-+|\?", re.I
)
_DATE_OR_TIME = re.compile(r"\d{4}[-/]\d\d[-/]\d\d|\d\d?:\d\d|\d\d?[/.]\d\d?[/.]\d{4}")
# A no-break space between digits separates thousands, and not cells.
_GROUPING = r"(?<=\d)[^\x00-\x7f](?=\d)"
_SPACES = re.compile(rf"(?!{_GROUPING})\s+")
_SAMPLED_CHARACTERS = 2000
_TRUTH_VALUES = {"true": 1, "false": 0}

# How a cell is written. Those from INTEGER on are numbers, and those from UNIT on complex ones.
# UNIT is a lone i or j, which may be a name. PYTHON is a complex number as Python writes it.
EMPTY, WORD, BROKEN, TRUTH, INTEGER, DECIMAL, UNIT, COMPLEX, PYTHON = range(9)


def parse(cell: str) -> tuple[int, complex]:
    """Returns how a cell such as `1.5-2i` or `1,5` is written, and its value or 0."""
    number = cell.removeprefix("'")
    # Only complex numbers lose their parentheses: to a spreadsheet, (1.5) is negative.
    if number.startswith("(") and number.lower().endswith(("i)", "j)")):
        number = number[1:-1]
    if " " in number or "*" in number:
        number = re.sub(r" ?([+-]) ?|(?<=[\d.]) ?\*? ?(?=[ijIJ]$)", r"\1", " ".join(number.split()))
    number = number.replace("+-", "-")
    if _REAL.fullmatch(number):
        kind = INTEGER if number.lstrip("+-").isdigit() else DECIMAL
        return kind, float(number.replace(",", "."))
    if _COMPLEX.fullmatch(number):
        kind = PYTHON if cell.endswith("j)") else COMPLEX if len(cell) > 1 else UNIT
        return kind, complex(number[:-1].replace(",", ".") + "j")
    if cell.lower() in _TRUTH_VALUES:
        return TRUTH, _TRUTH_VALUES[cell.lower()]
    is_broken = _BROKEN.fullmatch(cell) and not _DATE_OR_TIME.match(cell)
    return BROKEN if is_broken else WORD if cell else EMPTY, 0


def kinds_of(cells: list[str]) -> list[int]:
    """Returns how each cell is written."""
    return [parse(cell)[0] for cell in cells]


def split(line: str, delimiter: str) -> list[str]:
    """Splits a line into cells, without their quotes and outer spaces."""
    if delimiter == " ":
        # MATLAB displays "1 + 2i", and ends a row with a semicolon.
        line = _SPACES.sub(" ", line).strip("; ").replace(" + ", "+").replace(" - ", "-")
    (cells,) = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in cells]


def delimiter_of(lines: list[str], decimal: str | None) -> str:
    """Returns the delimiter that most lines show. The comma comes last, as it has other uses."""

    def fits(line: str, delimiter: str) -> bool:
        cells = split(re.sub(_GROUPING, "", line[:_SAMPLED_CHARACTERS]), delimiter)
        if len(line) > _SAMPLED_CHARACTERS:
            cells = cells[:-1] or cells
        cells = [cell for cell in cells if cell]
        kinds = kinds_of(cells)
        if delimiter != " ":
            return len(cells) > 1 and max(kinds) >= BROKEN and not cells[0].endswith(",")
        if any("," in cell and kind < INTEGER for cell, kind in zip(cells, kinds, strict=True)):
            return False
        return line.count(",") != 1 or sum(kind >= INTEGER for kind in kinds) > 1

    candidates = [d for d in ";\t| ," if d == " " or any(d in line for line in lines)]
    if decimal == "," and not any('","' in line for line in lines):
        candidates = [d for d in candidates if d != ","]
    shown = (d for d in candidates if 2 * sum(fits(line, d) for line in lines) > len(lines))
    return next(shown, next((d for d in candidates if d != " "), " "))
