"""What a program for one channel is made of.

A tensor is an array of *cells*: integers that each name one number. A cell under `FIRST_CELL` holds
the bits of a constant, any other is an entry of a node's result, and a minus sign negates. So to
reshape, slice, join or negate tensors is to do so to their cells, and costs the program nothing.
Integers and truth values are held as floats.
"""

from dataclasses import dataclass, field

import numpy as np

Cells = np.ndarray
FIRST_CELL = 2**31
# In lanes. Every other width divides it.
WIDEST_VECTOR = 16


def encoded(values: object) -> Cells:
    with np.errstate(over="ignore"):
        floats = np.array(values, np.float32)
    bits = floats.view(np.int32).astype(np.int64)
    return np.asarray(np.where(bits < 0, -(bits + FIRST_CELL), bits))


def decoded(cells: Cells) -> np.ndarray:
    magnitudes = np.asarray(np.abs(cells), np.int32).view(np.float32)
    return np.where(cells < 0, -magnitudes, magnitudes)


def is_constant(cells: Cells) -> bool:
    return bool((np.abs(cells) < FIRST_CELL).all())


ZERO, ONE, NAN = encoded(0), encoded(1), encoded(np.nan)


@dataclass(eq=False)
class Scope:
    """The program, or the body of a loop. With no `count`, it repeats while `running` is true."""

    parent: "Scope | None" = None
    count: int | None = 1
    steps: list["Node | Scope"] = field(default_factory=list)
    carries: list["Carry"] = field(default_factory=list)
    running: "Carry | None" = None

    @property
    def depth(self) -> int:
        return 0 if self.parent is None else self.parent.depth + 1


@dataclass(eq=False)
class Node:
    """`size` numbers. The cells of an operand are constants, or are of one node and one sign."""

    size: int
    operands: list[Cells]
    first: int = field(init=False)
    scope: Scope = field(init=False)

    @property
    def cells(self) -> Cells:
        return self.first + np.arange(self.size)

    def places(self, cells: Cells) -> np.ndarray:
        return np.abs(cells) - self.first


@dataclass(eq=False)
class Input(Node):
    name: str


@dataclass(eq=False)
class Table(Node):
    """Numbers that depend on a loop's counter alone. `values` has a row for each round."""

    values: np.ndarray


@dataclass(eq=False)
class Map(Node):
    """A function of `formulas`, entry by entry."""

    formula: str


@dataclass(eq=False)
class Reduce(Node):
    """Folds each row of its operand with a function of `formulas`."""

    formula: str


@dataclass(eq=False)
class Join(Node):
    """Copies each operand to its `targets`."""

    targets: list[np.ndarray]


@dataclass(eq=False)
class Call(Node):
    """A function of the runtime, once for each item on the operands' first axis.

    It takes the addresses of its result and of each operand's first cell, and then `numbers`.
    `weights` are known to the program, and so come as plain floats.
    """

    function: str
    numbers: tuple[int, ...]
    weights: Cells | None = None


@dataclass(eq=False)
class Pick(Node):
    """Its operand, moved in memory by one of `shifts` in each round of `loop`."""

    loop: Scope
    shifts: np.ndarray


@dataclass(eq=False)
class GroupNumber(Node):
    """Which of a carrier's groups a lane holds."""


@dataclass(eq=False)
class AcrossGroups(Node):
    """The sum, or else the maximum, of each entry of a join over all of a carrier's groups."""

    is_sum: bool


@dataclass(eq=False)
class Carry(Node):
    """What one round of a loop hands to the next."""

    start: Join
    following: Join = field(init=False)


@dataclass(eq=False)
class Result(Node):
    """A carry after the last round."""

    carry: Carry
