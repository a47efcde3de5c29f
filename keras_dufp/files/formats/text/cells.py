"""Turns the bytes of a text file into lines, lines into cells, and cells into numbers."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Sequence

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_ENCODING_BY_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_LOOKALIKES = {"\u2212": "-", "\u2013": "-", "\ufeff": "", "\u200b": "", "\x1a": ""}
_LOOKALIKES |= {"\r\n": "\n", "\r": "\n"}
_DELIMITERS = (";", "\t", "|", ",", " ")
_SNIFFED_CHARACTERS = 2000

_UNSIGNED = r"(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?|inf(?:inity)?|nan)"
_REAL = re.compile(rf"[+-]?{_UNSIGNED}", re.IGNORECASE)
_COMPLEX = re.compile(rf"(?:[+-]?{_UNSIGNED}[+-]|[+-]?){_UNSIGNED}?[ij]", re.IGNORECASE)
_PLAIN_DECIMAL = re.compile(r"-?\d+\.\d+")
_BROKEN_ENTRY = re.compile(r"\(?[+-]?[.,]?\d\S*|#\S+|n/?a|null|none|-+|\?", re.IGNORECASE)
_DATE_OR_TIME = re.compile(r"\d{4}-\d\d-\d\d|\d\d?:\d\d|\d\d?[/.]\d\d?[/.]\d{4}")
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")
# What stands between thousands in 1 812,5 or 1'812.5, in 1.812,5, and in 1,812.5.
_GROUPING = re.compile(
    r"(?<=\d)(?:[ '\u2019](?=\d{3}(?!\d))|\.(?=\d{3}[.,]\d)|,(?=\d{3}(?:,\d{3})*\.\d|\d{3},\d{3}))"
)
_TYPESET_GROUPS = re.compile(r"(?<![\d.])\d{1,3}(?:[\u00a0\u2009\u202f]\d{3})+(?!\d)")
_NUMBERED_WORD = re.compile(r"(?<![\d.])[^\W\d] \d+(\t|$)")
_TRUTH_VALUES = {"true": 1, "false": 0}

# How a cell is written. Those from INTEGER on are numbers, and those from UNIT on complex ones.
ABSENT, EMPTY, WORD, BROKEN, TRUTH, INTEGER, DECIMAL, UNIT, IMAGINARY, COMPLEX, PYTHON = range(11)
# What else it shows, in the bits above its kind.
KIND_BITS, HAS_POINT, HAS_COMMA, HAS_DECIMAL_COMMA, HAS_SIGN = 15, 16, 32, 64, 128


def decode(content: bytes) -> str:
    """Decodes text in any Unicode encoding or legacy code page, and unifies signs and line ends."""
    encoding = next(
        (name for mark, name in _ENCODING_BY_MARK.items() if content.startswith(mark)), ""
    )
    if not encoding and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Numbers are the same in all code pages; a wrong guess only garbles titles.
        text = content.decode(encoding or "cp1252", "replace")
    # As plain spaces, those between thousands could pass for delimiters.
    text = _TYPESET_GROUPS.sub(lambda match: "'".join(match[0].split()), text)
    # NFKC would turn superscripts into digits, so it is kept to spaces and full-width forms.
    text = re.sub(
        "[\u00a0\u2000-\u200a\u202f\u3000\uff01-\uff5e]",
        lambda match: unicodedata.normalize("NFKC", match[0]),
        text,
    )
    for lookalike, meant in _LOOKALIKES.items():
        text = text.replace(lookalike, meant)
    return text


def sniff_delimiter(lines: Sequence[str]) -> str:
    """Returns the delimiter that leaves the most digits inside numbers."""
    sample = [line[:_SNIFFED_CHARACTERS] for line in lines]
    return max(_DELIMITERS, key=lambda candidate: _digits_in_numbers(sample, candidate))


def parse(cell: str) -> tuple[int, complex]:
    """Returns the kind and the marks of a cell such as `1.5-2i` or `1,5`, and its value or 0."""
    if _PLAIN_DECIMAL.fullmatch(cell):  # Most cells of a large file.
        return HAS_POINT | DECIMAL, float(cell)
    number = _tidy(cell.removeprefix("'"))
    marks = HAS_POINT * ("." in number)
    if "," in number:
        is_grouped = all(map(_THOUSANDS.fullmatch, re.findall(r"\d*,\d*", number)))
        marks |= HAS_COMMA | HAS_DECIMAL_COMMA * (not is_grouped)
        number = number.replace(",", ".")
    if _REAL.fullmatch(number):
        return marks | (INTEGER if number.lstrip("+-").isdigit() else DECIMAL), complex(number)
    if _COMPLEX.fullmatch(number):
        value = complex(number[:-1] + "j")
        if cell.endswith("j)"):
            return marks | PYTHON, value
        if value.real == 0 and _REAL.fullmatch(number[:-1]):
            return marks | IMAGINARY | HAS_SIGN * (cell[0] in "+-"), value
        return marks | (COMPLEX if len(cell) > 1 else UNIT), value
    if cell.lower() in _TRUTH_VALUES:
        return TRUTH, _TRUTH_VALUES[cell.lower()]
    is_broken = _BROKEN_ENTRY.fullmatch(cell) and not _DATE_OR_TIME.match(cell)
    return BROKEN if is_broken or has_thousands(cell) else WORD if cell else EMPTY, 0


def kind_of(cell: str) -> int:
    """Returns how a cell is written."""
    return parse(cell)[0] & KIND_BITS


def has_thousands(cell: str) -> bool:
    """Tells whether a cell is a number but for separators between its thousands."""
    number, count = _GROUPING.subn("", cell)
    return bool(count) and any(form.fullmatch(_tidy(number)) for form in (_REAL, _COMPLEX))


def _tidy(cell: str) -> str:
    # Only complex numbers lose their parentheses: to a spreadsheet, (1.5) is negative.
    if cell.startswith("(") and cell.lower().endswith(("i)", "j)")):
        cell = cell[1:-1]
    if " " in cell or "*" in cell:
        cell = re.sub(r" ?([+-]) ?", r"\1", " ".join(cell.split()))
        cell = re.sub(r"(?<=[\d.]) ?\*? ?(?=[ijIJ]$)", "", cell)
    return cell.replace("+-", "-")


def split(line: str, delimiter: str) -> list[str]:
    """Splits a line into cells, without their quotes and outer spaces."""
    if delimiter == " ":
        # MATLAB displays "1 + 2i", and ends a row with a semicolon.
        line = " ".join(line.rstrip("; \t").split()).replace(" + ", "+").replace(" - ", "-")
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _digits_in_numbers(lines: list[str], delimiter: str) -> float:
    rows = [split(line, delimiter) for line in lines if delimiter == " " or delimiter in line]
    if delimiter == " ":
        # Between tabs, "user 1" is a title and no number.
        rows = [
            cells
            for cells, line in zip(rows, lines, strict=True)
            if not ("\t" in line and _NUMBERED_WORD.search(line))
        ]
    plain = sum(
        sum(map(str.isdigit, cell)) + (cell.lower() in _TRUTH_VALUES)
        for cells in rows
        for cell in cells
        if kind_of(cell) >= TRUTH
    )
    # A semicolon may only end the row, as in "100 200;".
    grouped = sum(
        sum(map(str.isdigit, cell))
        for cells in rows
        if delimiter == " " or sum(map(bool, cells)) > 1
        for cell in cells
        if has_thousands(cell) and kind_of(cell) == BROKEN
    )
    # Ties go to the reading without thousands: "1,5 200,5" is two numbers, and so is "1,200.5".
    return plain + grouped - 0.5 * (delimiter in ", " and grouped > 0)
