"""A matrix with one entry for each user on its diagonal."""

from typing import Any

from keras_dufp.algebra.entrywise import log2_1p, maximum, rsqrt
from keras_dufp.algebra.matrix import Matrix, eye
from keras_dufp.algebra.storage import remembered


class Diagonal:
    """`entries` is the diagonal as a row. A row or a number acts on it as a diagonal matrix."""

    def __init__(self, entries: Matrix) -> None:
        self.entries = entries

    def __add__(self, other: Any) -> "Diagonal":
        return Diagonal(self.entries + (other.entries if isinstance(other, Diagonal) else other))

    def __sub__(self, other: "Diagonal") -> "Diagonal":
        return Diagonal(self.entries - other.entries)

    def __mul__(self, factor: Any) -> "Diagonal":
        return Diagonal(self.entries * factor)

    __radd__, __rmul__ = __add__, __mul__

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Diagonal):
            return Diagonal(self.entries * other.entries)
        if isinstance(other, Matrix):
            return other * self.entries.settle().T
        return other.adjoint.scaled(self.adjoint.entries).adjoint

    def __rmatmul__(self, other: Any) -> Any:
        return other * self.entries.settle()

    @property
    @remembered
    def dense(self) -> Matrix:
        return self.entries.settle().T * eye(self.entries.columns, self.entries.dtype)

    @property
    def adjoint(self) -> "Diagonal":
        return Diagonal(self.entries.adjoint.T) if self.entries.is_complex else self

    @property
    def gram(self) -> "Diagonal":
        """`x @ x.adjoint`."""
        return Diagonal(self.entries.abs2)

    def scaled(self, row: Matrix) -> "Diagonal":
        return self * row

    @property
    def diagonal(self) -> Matrix:
        return self.entries

    @property
    def column_power(self) -> Matrix:
        return self.entries.abs2

    @property
    def trace(self) -> Matrix:
        """Of each user's part of a Hermitian matrix, as a row."""
        return self.entries

    @property
    def root(self) -> "Diagonal":
        """The triangular R for which `R.gram` is this positive definite matrix."""
        return Diagonal(self.entries * self.inverse_root.entries)

    @property
    @remembered
    def inverse_root(self) -> "Diagonal":
        """The inverse of `root`."""
        return Diagonal(rsqrt(self.entries))

    def bounded_inverse_root(self, least: float) -> "Diagonal":
        """`inverse_root`, with no pivot under `least`, whatever rounding has done."""
        return Diagonal(rsqrt(maximum(self.entries, least)))

    def solve(self, other: "Diagonal") -> "Diagonal":
        """`x^-1 other`, for a positive definite x."""
        return Diagonal(other.entries / self.entries)

    def inverse_form(self, other: "Diagonal") -> "Diagonal":
        """`other^H x^-1 other`, for a positive definite x."""
        return self.solve(other.gram)

    @property
    def log2_det_1p(self) -> Matrix:
        """`log2 det(I + x)` of each user's part, as a row."""
        return log2_1p(self.entries)
