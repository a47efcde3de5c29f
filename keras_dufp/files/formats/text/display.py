"""Reads what MATLAB and Octave display: a scale factor, blocks of columns, and pages."""

import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from keras_dufp.files.errors import ContentError
from keras_dufp.files.formats.text.entries import take_entries
from keras_dufp.files.formats.text.table import Table
from keras_dufp.files.limits import check_size
from keras_dufp.files.options import Options

# A spreadsheet adds quotes and empty cells to each line.
_LINE = r"""^[ \t,;"]*+(?:{})[ \t,;"]*+$"""
_FACTOR = r"\d++(?:[.,]\d++)?(?:e[+-]?\d++)?"
_EXPONENT = r"[+\-\u207b]?[\d\u2070\u00b9\u00b2\u00b3\u2074-\u2079]{1,2}"
# The live editor shows a power of ten, whose exponent may lose its height when it is copied.
_SCALE = (
    rf"(?:\w++ *+= *+)?(?:10\^?(?P<exponent>{_EXPONENT}) *+\u00d7"
    rf"|(?P<scale>{_FACTOR}) *+[*\u00d7])|common scale factor is (?P<common>{_FACTOR})"
)
_COLUMNS = r"columns? (?P<first>\d++)(?: (?:through|to|and) (?P<last>\d++))?:?"
_PAGE = r"[\w.]*+\(:, ?:(?P<page>(?:, ?[1-9]\d*+)++)\) *+=?"
_SIGN_OF_DISPLAY = re.compile(_LINE.format(f"{_SCALE}|{_COLUMNS}|{_PAGE}"), re.I | re.M)
_NAME_ALONE = re.compile(r"^[a-z][\w.]*+ =[ \t]*+$", re.I | re.M)
_HEADING = re.compile(
    _LINE.format(
        rf"{_SCALE}|{_COLUMNS}|{_PAGE}|(?P<name>[a-z][\w.{{}}(),:]*+ *+=.*+)|(?:K?>>|octave[:>]).*+"
        r"|\d++(?:[x\u00d7]\d++)++ [a-z][a-z ]*+"
    ),
    re.I | re.M,
)
_MISSING_PAGES = "rows or pages are missing; copy the whole display again"
_ROW = re.compile(r"""^[ \t,;|"'(]*+[+-]?(?:\.?\d++(?![x\u00d7]\d)|inf\b|nan\b)""", re.I | re.M)


def is_display(text: str, options: Options) -> bool:
    """Tells whether a line is a scale factor, or heads a variable, a block of columns or a page."""
    has_labels = options.header is not None or options.columns is not None
    if not _SIGN_OF_DISPLAY.search(text):
        return not has_labels and bool(_NAME_ALONE.search(text))
    if has_labels:
        raise ContentError(
            "it is MATLAB's or Octave's display, which has no labels; "
            "leave out header (--header) and columns (--columns)"
        )
    return True


def read_display(text: str, options: Options) -> np.ndarray:
    """Returns the displayed array, with the axes that `size` shows."""
    pages: dict[tuple[int, ...], list[np.ndarray]] = {}
    page: tuple[int, ...] = ()
    scale, width, num_entries, has_ended = 1.0, 0, 0, False
    announced = None
    for heading, passage, line in _sections(text):
        if heading["page"]:
            page = tuple(int(number) - 1 for number in heading["page"].split(",")[1:])
            scale, width, announced = 1.0, 0, None
            has_ended = has_ended or page in pages
            pages[page] = []
        elif factor := heading["scale"] or heading["common"]:
            scale = float(factor.replace(",", "."))
        elif exponent := heading["exponent"]:
            scale = 10.0 ** int(unicodedata.normalize("NFKC", exponent).replace("\u2212", "-"))
        elif heading["first"]:
            announced = int(heading["first"]), int(heading["last"] or heading["first"])
        elif heading["name"]:
            has_ended = any(pages.values())
        if not _ROW.search(passage):
            continue

        table = Table(passage, replace(options, header=0), line)
        first = int(table.kinds.any(axis=0).argmax())
        block = take_entries(table, list(range(first, table.width)), options)
        num_entries += block.size
        check_size("the table", 16 * num_entries, options.max_bytes)
        blocks = pages.setdefault(page, [])
        if has_ended or (blocks and not announced):
            raise ContentError(f"a second array starts at line {line}; keep one in each file")
        if (announced or (1, block.shape[1])) != (width + 1, width + block.shape[1]) or (
            blocks and len(block) != len(blocks[0])
        ):
            raise ContentError(
                f"the {len(block)} x {block.shape[1]} block below line {line} does not fit its "
                f"heading and the {width} columns before it; copy the whole display again"
            )
        blocks.append(block if scale == 1 else block * scale)
        width, announced = width + block.shape[1], None
    if announced:
        raise ContentError("it announces columns that are missing; copy the whole display again")
    if not pages or not all(pages.values()):
        raise ContentError(_MISSING_PAGES)
    return _join_pages({page: np.hstack(blocks) for page, blocks in pages.items()})


def _sections(text: str) -> Iterator[tuple[re.Match[str], str, int]]:
    """Yields each heading, the text up to the next, and its line. The first heading is blank."""
    blank = _HEADING.match(">>")
    assert blank
    heading, start, number = blank, 0, 1
    for following in _HEADING.finditer(text):
        passage = text[start : following.start()]
        yield heading, passage, number
        heading, start, number = following, following.end(), number + passage.count("\n")
    yield heading, text[start:], number


def _join_pages(pages: dict[tuple[int, ...], np.ndarray]) -> np.ndarray:
    first = next(iter(pages.values()))
    if len(pages) == 1:
        return first
    shape = tuple(max(numbers) + 1 for numbers in zip(*pages, strict=False))
    if (
        math.prod(shape) != len(pages)
        or any(len(page) != len(shape) for page in pages)
        or any(matrix.shape != first.shape for matrix in pages.values())
    ):
        raise ContentError(_MISSING_PAGES)
    stack = np.stack([pages[page] for page in np.ndindex(shape)], axis=-1)
    return stack.reshape(first.shape + shape)
