"""Decides which nodes are computed, which of those are stored, and where in the workspace."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from keras_dufp.export.c.graph import Graph
from keras_dufp.export.c.nodes import (
    Call,
    Carry,
    Cells,
    Input,
    Join,
    Map,
    Node,
    Pick,
    Reduce,
    Result,
    Scope,
    Table,
)

# These bound the code of one kernel, and how often a formula is written out.
_DEEPEST_FORMULA = 16
_MOST_READERS = 4


class Schedule:
    """
    Attributes:
        inlined: The maps that are computed inside the loops of their readers.
        in_place: The nodes that are computed straight into a join, with it and their place there.
        offsets: Where each stored node lies in the workspace, in vectors.
        size: Of the workspace, in vectors.
    """

    def __init__(self, graph: Graph, inputs: Sequence[Input], outputs: Sequence[Join]) -> None:
        self.graph = graph
        self._needed = self._sources_of([*inputs, *outputs])
        self.inlined = self._read_once()
        # A node that shares the memory of an earlier one.
        self._homes: dict[Node, Node] = {}
        self._lives: dict[Node, list[int]] = {}
        self._order: list[Node | Scope] = []
        self._visit(graph.root)
        for node in outputs:
            self._lives[node][1] = len(self._order)
        self.in_place = self._fill_joins()
        self._overwrite_operands()
        self.offsets, self.size = self._allocated()

    def steps(self, scope: Scope) -> list[Node | Scope]:
        """The loops, and the nodes that are computed into memory."""
        return [
            x
            for x in scope.steps
            if (
                self.carries(x)
                if isinstance(x, Scope)
                else not isinstance(x, Table | Carry | Result)
                and x in self._needed
                and x not in self.inlined
            )
        ]

    def carries(self, loop: Scope) -> list[Carry]:
        return [x for x in loop.carries if x in self._needed]

    def _sources_of(self, pending: list[Node]) -> set[Node]:
        found: set[Node] = set()
        while pending:
            if (node := pending.pop()) not in found:
                found.add(node)
                pending += filter(None, map(self.graph.owner, node.operands))
                if isinstance(node, Result):
                    pending.append(node.carry)
                if isinstance(node, Carry):
                    pending += filter(None, (node.start, node.following, node.scope.running))
        return found

    def _read_once(self) -> set[Node]:
        readers = defaultdict(list)
        for node in self._needed:
            for x in node.operands:
                readers[self.graph.owner(x)].append((node, x))
        depths: dict[Node | None, int] = {}
        for node in sorted(self._needed, key=lambda x: x.first):
            if not isinstance(node, Map) or len(readers[node]) > _MOST_READERS:
                continue
            if any(
                isinstance(x, Call | Pick) or x.scope is not node.scope for x, _ in readers[node]
            ):
                continue
            depth = 1 + max(depths.get(self.graph.owner(x), 0) for x in node.operands)
            places = np.concatenate([node.places(x).ravel() for _, x in readers[node]])
            if depth < _DEEPEST_FORMULA and np.bincount(places).max() == 1:
                depths[node] = depth
        return set(filter(None, depths))

    def _reads(self, x: Cells) -> Iterator[tuple[Node, np.ndarray]]:
        """The stored nodes that `x` is computed from, and the places in them."""
        node = self.graph.owner(x)
        if node in self.inlined:
            for operand in node.operands:
                yield from self._reads(operand[node.places(x)])
        elif node in self._lives or node in self._homes:
            yield node, node.places(x)

    def _home(self, node: Node) -> Node:
        return self._home(self._homes[node]) if node in self._homes else node

    def _visit(self, scope: Scope) -> set[Node]:
        """Notes when each node is written and last read. Gives the nodes that the scope reads."""
        read: set[Node] = set()
        for step in scope.steps:
            if isinstance(step, Carry | Result) and step in self._needed:
                self._homes[step] = step.start if isinstance(step, Carry) else step.carry
        for step in self.steps(scope):
            if isinstance(step, Scope):
                begin, carries = len(self._order), self.carries(step)
                inner = self._visit(step) | {y for x in carries for y in (x.start, x.following)}
                # What comes from outside must last through all rounds.
                sources = {x for x in inner if self._lives[x][0] < begin}
                sources |= {x.following for x in carries}
            else:
                sources = {self._home(y) for x in step.operands for y, _ in self._reads(x)}
                self._lives[step] = [len(self._order)] * 2
            for node in sources:
                self._lives[node][1] = len(self._order)
            read |= sources
            self._order.append(step)
        return read

    def _fill_joins(self) -> dict[Node | None, tuple[Join, int]]:
        """A node that a join would copy as a whole lies there from the start."""
        placed: dict[Node | None, tuple[Join, int]] = {}
        carried = {y for x in self._needed if isinstance(x, Carry) for y in (x.start, x.following)}
        for join in (x for x in self._order if isinstance(x, Join) and x not in carried):
            for x, targets in zip(join.operands, join.targets, strict=True):
                node = self.graph.owner(x)
                if (
                    isinstance(node, Map | Reduce | Call)
                    and node in self._lives
                    and node.scope is join.scope
                    and np.array_equal(x, node.cells)
                    and np.array_equal(targets, targets[0] + np.arange(node.size))
                ):
                    placed[node], self._homes[node] = (join, int(targets[0])), join
                    (born, dies), life = self._lives.pop(node), self._lives[join]
                    life[:] = min(born, life[0]), max(dies, life[1])
        return placed

    def _can_overwrite(self, node: Node, home: Node) -> bool:
        """Whether `node` reads of that memory only the entry that it is about to write."""
        if not isinstance(node, Map | Join):
            return False
        targets = getattr(node, "targets", [np.arange(node.size)] * len(node.operands))
        return all(
            self._home(source) is not home or np.array_equal(places, own)
            for x, own in zip(node.operands, targets, strict=True)
            for source, places in self._reads(x)
        )

    def _overwrite_operands(self) -> None:
        """Working in place keeps the workspace in the cache, and spares loops their copies."""
        carried = {x.following: x for x in self._needed if isinstance(x, Carry)}

        def sources(node: Node) -> list[Node]:
            return [self._home(y) for x in node.operands for y, _ in self._reads(x)]

        # What shares a join's memory neither overwrites nor is overwritten.
        shared = {*self.in_place, *(join for join, _ in self.in_place.values())}
        for time, node in enumerate(self._order):
            if isinstance(node, Scope) or node in shared:
                continue
            if isinstance(node, Join) and node in carried:
                later = self._order[time + 1 : self._order.index(node.scope)]
                home = self._home(carried[node])
                is_read = any(isinstance(x, Scope) or home in sources(x) for x in later)
                free = [] if is_read else [home]
            else:
                free = [
                    x for x in sources(node) if (self._lives[x][1], x.size) == (time, node.size)
                ]
            free = [x for x in free if x not in shared]
            if found := next((x for x in free if self._can_overwrite(node, x)), None):
                self._homes[node] = found
                self._lives[found][1] = max(self._lives[found][1], self._lives.pop(node)[1])

    def _allocated(self) -> tuple[dict[Node, int], int]:
        """Each node takes the lowest gap that fits, which is likely to be in the cache."""
        offsets: dict[Node, int] = {}
        alive: list[Node] = []
        for node, (born, _) in sorted(self._lives.items(), key=lambda x: x[1][0]):
            alive = sorted((x for x in alive if self._lives[x][1] >= born), key=offsets.__getitem__)
            offset = 0
            for other in alive:
                if offsets[other] - offset >= node.size:
                    break
                offset = offsets[other] + other.size
            offsets[node] = offset
            alive.append(node)
        size = max(offset + node.size for node, offset in offsets.items())
        offsets |= {node: offsets[self._home(node)] for node in self._homes}
        return offsets | {
            x: offsets[x] + place for x, (_, place) in self.in_place.items() if x
        }, size
