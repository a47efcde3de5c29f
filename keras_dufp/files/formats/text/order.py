"""Puts rows and columns in the order of the numbers in their labels, as in ant3, ant1, ant2."""

from keras_dufp.files.errors import ContentError
from keras_dufp.files.formats.text.table import Table
from keras_dufp.files.formats.text.titles import NUMBER, NUMBERED_ROW, counts_up, stem
from keras_dufp.files.options import Options, spelled_columns


def order_of(labels: list[str], columns: list[int], options: Options) -> list[int] | None:
    """Returns the order that `labels` give, unless they have it already or give none."""
    numbers = [tuple(map(float, NUMBER.findall(label))) for label in labels]
    if len(set(map(stem, labels))) > 1 or numbers == sorted(numbers):
        return None
    if options.is_companion:
        # Nothing shows whether the channels were read in this order or in that of their labels.
        raise ContentError(
            "its labels are out of order; sort it as the channels are, or remove them"
        )
    varying = [each for each in zip(*sorted(numbers), strict=True) if len(set(each)) > 1]
    if len(varying) == 1 and counts_up(list(varying[0])):
        return sorted(range(len(labels)), key=numbers.__getitem__)
    if not any(map(str.isalpha, labels[0])):
        return None  # Bare numbers with gaps are names.
    raise ContentError(
        f"labels such as {', '.join(map(repr, labels[:4]))} are out of order, and may be names or "
        f"places; say {spelled_columns(columns)} to keep the order of the file"
    )


def row_labels(table: Table, columns: list[int]) -> list[str]:
    """Returns the cells of the first column that numbers users or antennas, if there is one."""
    levels = [row for row in table.titles if len(row) > columns[-1] and row[columns[-1]]]
    # Beside titles of several levels, pandas writes the names of those levels.
    names = [] if len(levels) > 1 and levels[-1] is table.titles[-1] else table.titles[-1:]
    titles, others = (
        dict(enumerate(names[0] if names else [])),
        set(range(table.width)) - set(columns),
    )
    for column, cell in enumerate(table.row(0)[1]):
        if column in others and NUMBERED_ROW.fullmatch(
            titles.get(column, "") * cell.isdigit() + cell
        ):
            cells = ["".join(row[column : column + 1]) for _, row in table.rows()]
            if len(set(cells)) == len(cells):
                return cells
    return []
