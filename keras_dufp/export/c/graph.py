"""Builds a program from operations on cells, and leaves out what need not be computed."""

import bisect
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from typing import TypeVar

import numpy as np

from keras_dufp.export.c.formulas import FORMULAS
from keras_dufp.export.c.nodes import (
    FIRST_CELL,
    ONE,
    ZERO,
    Carry,
    Cells,
    Join,
    Map,
    Node,
    Pick,
    Reduce,
    Result,
    Scope,
    Table,
    decoded,
    encoded,
    is_constant,
)

AnyNode = TypeVar("AnyNode", bound=Node)
_NEUTRAL = {"add": 0, "multiply": 1, "maximum": -np.inf, "minimum": np.inf}


class Graph:
    def __init__(self) -> None:
        self.root = self.scope = Scope()
        self._nodes: list[Node] = []
        self._ends = [FIRST_CELL]
        self._made: dict[tuple, Cells] = {}
        # For each entry of a node, the cell of a join that has a copy of it, or 0.
        self._copies: dict[Node, Cells] = {}

    def add(self, node: AnyNode, scope: Scope | None = None) -> AnyNode:
        """By default it goes outside every loop that it does not depend on."""
        owners = filter(None, map(self.owner, node.operands))
        node.scope = scope or max((x.scope for x in owners), key=_depth, default=self.root)
        node.first = self._ends[-1]
        node.scope.steps.append(node)
        self._nodes.append(node)
        self._ends.append(node.first + node.size)
        return node

    def owner(self, operand: Cells) -> Node | None:
        """The node of the first cell, or None for a constant."""
        index = bisect.bisect_right(self._ends, abs(int(operand.flat[0])))
        return self._nodes[index - 1] if index else None

    def known(self, *tensors: Cells) -> tuple[Scope, list[np.ndarray]] | None:
        """A loop, and the tensors in each of its rounds, if they depend on no input."""
        if not all(isinstance(self.owner(x), Table | None) for x in tensors if x.size):
            return None
        sources = [np.abs(self._sources(x)) for x in tensors]
        nodes = {i: self._nodes[i - 1] for x in sources for i in np.unique(x) if i}
        tables = {i: x for i, x in nodes.items() if isinstance(x, Table)}
        scopes = {x.scope for x in tables.values()} or {self.root}
        if len(tables) < len(nodes) or len(scopes) > 1:
            return None

        def rounds(x: Cells, source: np.ndarray) -> np.ndarray:
            values = decoded(np.where(source, ZERO, x))[None]
            for index, table in tables.items():
                if (own := source == index).any():
                    found = table.values[:, np.where(own, table.places(x), 0)]
                    values = np.where(own, np.where(x < 0, -found, found), values)
            return values

        return scopes.pop(), list(map(rounds, tensors, sources))

    def table(self, scope: Scope, values: np.ndarray) -> Cells:
        """The inverse of `known`."""
        if (values == values[0]).all() or len(values) == 1:
            return encoded(values[0])
        rows = values.reshape(len(values), -1).astype(np.float32)
        return self.add(Table(rows.shape[1], [], rows), scope).cells.reshape(values.shape[1:])

    def is_operand(self, x: Cells) -> bool:
        return not x.size or bool(np.ptp(self._sources(np.array([x.min(), x.max()]))) == 0)

    def operand(self, x: Cells) -> Cells:
        """The same numbers, from one node and with one sign."""
        if self.is_operand(copies := self.latest(x)):
            return copies
        if self.is_operand(x):
            return x
        distinct, firsts, inverse = np.unique(x, return_index=True, return_inverse=True)
        if np.count_nonzero(np.abs(x) >= FIRST_CELL) < 2 * len(distinct):
            return self.copy(x)
        order = np.argsort(firsts)
        return self.copy(distinct[order])[np.argsort(order)][inverse].reshape(x.shape)

    def latest(self, x: Cells) -> Cells:
        """With copies in place of originals, so that an original need not be stored as well."""
        sources, result = np.abs(self._sources(x)), x
        for index in np.unique(sources[sources > 0]):
            if (node := self._nodes[index - 1]) in self._copies:
                copies = self._copies[node][np.where(sources == index, node.places(x), 0)]
                result = np.where((sources == index) & (copies != 0), copies * np.sign(x), result)
        return result

    def copy(self, x: Cells) -> Cells:
        """The same numbers, side by side in memory."""
        key = ("copy", x.tobytes())
        if key not in self._made:
            join = self.join(x)
            self._made[key] = join.cells
            for part, targets in zip(join.operands, join.targets, strict=True):
                if isinstance(node := self.owner(part), Map) and node.scope is join.scope:
                    copies = self._copies.setdefault(node, np.zeros(node.size, np.int64))
                    copies[node.places(part)] = (join.first + targets) * np.sign(part)
        return self._made[key].reshape(x.shape)

    def join(self, x: Cells, scope: Scope | None = None) -> Join:
        flat = self.latest(x).ravel()
        sources = self._sources(flat)
        targets = [np.flatnonzero(sources == source) for source in np.unique(sources)]
        return self.add(Join(flat.size, [flat[places] for places in targets], targets), scope)

    def apply(self, formula: str, *tensors: Cells) -> Cells:
        """A function of `FORMULAS` on tensors that broadcast."""
        tensors = tuple(map(np.asarray, tensors))
        full = np.broadcast_arrays(*tensors)
        if known := self.known(*full):
            with np.errstate(all="ignore"):
                return self.table(known[0], FORMULAS[formula].evaluate(*known[1]))
        if (simpler := self._simplified(formula, *full)) is not None:
            return simpler
        if formula in ("maximum", "minimum"):
            tensors = tensors[::-1] if is_constant(tensors[1]) else tensors
            if is_constant(tensors[0]) and not np.isnan(decoded(tensors[0])).any():
                formula = f"bounded_{formula}"
        operands = [x.ravel() for x in np.broadcast_arrays(*map(self.operand, tensors))]
        order = _order_in_memory(operands)
        result = np.empty(full[0].size, np.int64)
        result[order] = self._once(Map(result.size, [x[order] for x in operands], formula))
        return result.reshape(full[0].shape)

    def fold(self, formula: str, x: Cells) -> Cells:
        """The sum, product, maximum or minimum along the last axis."""
        shape, neutral = x.shape[:-1], encoded(_NEUTRAL[formula])
        if not x.size:
            return np.full(shape, neutral)
        rows = x.reshape(-1, x.shape[-1])
        if (absent := rows == neutral).any():
            rows = np.take_along_axis(rows, np.argsort(absent, 1, kind="stable"), 1)
            rows = rows[:, : max(1, (~absent).sum(1).max())]
        if rows.shape[1] <= 2:
            return reduce(lambda a, b: self.apply(formula, a, b), rows.T).reshape(shape)
        if known := self.known(rows):
            folded = reduce(FORMULAS[formula].evaluate, np.moveaxis(known[1][0], -1, 0))
            return self.table(known[0], folded).reshape(shape)
        return self._once(Reduce(len(rows), [self.operand(rows)], formula)).reshape(shape)

    def pick(self, rows: Cells, loop: Scope, choices: np.ndarray) -> Cells:
        """In each round of an open loop, the row that `choices` names."""
        shifts = np.abs(rows) - np.abs(rows[0])
        is_stored = self.is_operand(rows) and not isinstance(self.owner(rows), Table | None)
        if not is_stored or (shifts != shifts[:, :1]).any():
            rows = self.copy(rows)
            shifts = rows - rows[0]
        owner = self.owner(rows)
        assert owner is not None
        node = Pick(rows.shape[1], [rows[0]], loop, shifts[choices, 0])
        return self.add(node, max(owner.scope, loop, key=_depth)).cells

    @contextmanager
    def loop(self, count: int | None) -> Iterator[Scope]:
        outer = self.scope
        self.scope = Scope(outer, count)
        try:
            yield self.scope
            outer.steps.append(self.scope)
        finally:
            self.scope = outer

    def carry(self, start: Cells) -> Carry:
        """Of the open loop."""
        carry = self.add(Carry(start.size, [], self.join(start, self.scope.parent)), self.scope)
        self.scope.carries.append(carry)
        return carry

    def result(self, carry: Carry) -> Cells:
        """Of the loop that was just closed."""
        return self.add(Result(carry.size, [], carry), self.scope).cells

    def _sources(self, x: Cells) -> np.ndarray:
        """For each cell the number of its node, with its sign, or 0 for a constant."""
        return np.searchsorted(self._ends, np.abs(x), "right") * np.sign(x)

    def _once(self, node: Map | Reduce) -> Cells:
        key = (type(node), node.formula, node.size, *(x.tobytes() for x in node.operands))
        if key not in self._made:
            self._made[key] = self.add(node).cells
        return self._made[key]

    def _simplified(self, formula: str, *tensors: Cells) -> Cells | None:
        """Masks and identity matrices only choose among cells."""
        a, b = tensors[0], tensors[-1]
        if formula == "where" and is_constant(a):
            return np.where(a != ZERO, *tensors[1:])
        if formula == "divide" and is_constant(b) and b.all():
            return self.apply("multiply", a, self.apply("divide", ONE, b))
        if formula == "multiply" and np.array_equal(a, b):
            return self.apply("square", a)
        if formula not in ("add", "multiply", "square"):
            return None
        plain = (a == ZERO) | (b == ZERO)
        is_sparse = 2 * np.count_nonzero(plain) >= plain.size
        if formula == "add":
            result = np.asarray(a + b)
        else:
            result = np.where(np.abs(a) == ONE, np.sign(a) * b, np.sign(b) * a) * ~plain
            units = (np.abs(a) == ONE) | (np.abs(b) == ONE)
            if units.all() or (is_sparse and (plain | units).all()):
                return np.asarray(result)
        if not is_sparse:
            return None
        result = np.array(result)
        result[~plain] = self.apply(formula, *(x[~plain] for x in tensors))
        return result


def _order_in_memory(operands: list[Cells]) -> np.ndarray:
    """That of an operand that lies side by side, if there is one. The result can replace it."""
    for x in map(np.abs, operands):
        order = np.argsort(x)
        if x[0] >= FIRST_CELL and (np.diff(x[order]) == 1).all():
            return order
    return np.arange(len(order))


def _depth(scope: Scope) -> int:
    return scope.depth
