"""Values together with their slopes, so that a constraint is written once for both."""

from dataclasses import dataclass

import numpy as np

from keras_dufp.algebra.matrix import Matrix, constant
from keras_dufp.algebra.stacks import above, beside


@dataclass(frozen=True)
class Linear:
    """n functions of U unknowns, to first order. A row or a number is a constant."""

    value: Matrix  # [1, n]
    slope: Matrix  # [n, U]

    def __add__(self, other: "Linear | Matrix | float") -> "Linear":
        if isinstance(other, Linear):
            return Linear(self.value + other.value, self.slope + other.slope)
        return Linear(self.value + other, self.slope)

    def __mul__(self, row: Matrix) -> "Linear":
        return Linear(self.value * row, self.slope * row.T)

    def __neg__(self) -> "Linear":
        return Linear(-self.value, -self.slope)

    def __sub__(self, other: "Linear | Matrix | float") -> "Linear":
        return self + -other

    def __rsub__(self, other: Matrix | float) -> "Linear":
        return -self + other

    def __getitem__(self, part: slice) -> "Linear":
        return Linear(self.value[:, part], self.slope[part, :])

    def mixed(self, weights: Matrix) -> "Linear":
        """A sum of the functions for each row of `weights`."""
        slope = self.slope + 0.0 * weights[:1, :1]
        return Linear(weights.row_inner(self.value).T, weights @ slope)

    @property
    def total(self) -> "Linear":
        return Linear(self.value.row_sums, self.slope.column_sums)

    __radd__, __rmul__ = __add__, __mul__


def unknowns(values: dict[str, Matrix]) -> dict[str, Linear]:
    """Rows of values as the unknowns themselves, in this order."""
    sizes = [x.columns for x in values.values()]
    parts = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    pairs = zip(values.items(), parts, strict=True)
    return {name: Linear(x, constant(part, x.dtype)) for (name, x), part in pairs}


def joined(parts: list[Linear]) -> Linear:
    return Linear(beside([x.value for x in parts]), above([x.slope for x in parts]))
