"""Writes each stored node as a small C function. Equal functions are written once."""

import math
import textwrap
from collections.abc import Callable, Iterator

import numpy as np

from keras_dufp.export.c import nests
from keras_dufp.export.c.formulas import FORMULAS
from keras_dufp.export.c.nodes import Call, Cells, Join, Map, Node, Pick, Reduce, Scope, Table
from keras_dufp.export.c.schedule import Schedule

# A long sum is kept as several, since each addition waits for the last.
_PARTIAL_SUMS, _LONG_SUM = 4, 16
_MOST_UNROLLED, _SHORT_FORMULA = 16, 5
_LONG_FUNCTIONS = ("exponential", "logarithm", "tangent", "each")
_NEUTRAL = {"add": "0", "multiply": "1", "maximum": "-INFINITY", "minimum": "INFINITY"}


class Kernels:
    """Collects the functions and the constant arrays of a program."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule = schedule
        self._functions: dict[str, str] = {}
        self._arrays: dict[tuple[str, bytes], tuple[str, np.ndarray]] = {}

    def call(self, node: Node) -> str:
        """The statement that computes a node."""
        kernel = _Kernel(self, node)
        body = "\n".join(kernel.lines())
        text = f"({', '.join(kernel.arguments.values())})\n{{\n{indented(body)}\n}}"
        name = self._functions.setdefault(text, f"kernel_{len(self._functions)}")
        return f"{name}({', '.join(x for x, _ in kernel.arguments)});"

    def array(self, values: np.ndarray) -> str:
        """The name of a constant array."""
        kind = "float" if values.dtype.kind == "f" else "int"
        name = f"{kind}s_{len(self._arrays)}"
        return self._arrays.setdefault((kind, values.tobytes()), (name, values))[0]

    def definitions(self) -> Iterator[str]:
        for (kind, _), (name, values) in self._arrays.items():
            words = list(map(_literal if kind == "float" else str, values.flat))
            rows = (", ".join(words[i : i + 8]) for i in range(0, len(words), 8))
            entries = indented(",\n".join(rows))
            yield f"static const {kind} {name}[] = {{\n{entries}\n}};"
        for text, name in self._functions.items():
            yield f"KERNEL {name}{text}"


def indented(text: str) -> str:
    return textwrap.indent(text, "    ")


def counter(loop: Scope) -> str:
    return f"round_{loop.depth}"


def _literal(value: np.floating) -> str:
    if np.isfinite(value):
        return f"{value!s}f"
    return "NAN" if np.isnan(value) else f"{'-' * int(value < 0)}INFINITY"


class _Kernel:
    def __init__(self, kernels: Kernels, node: Node) -> None:
        self._kernels, self._node = kernels, node
        self._schedule, self._graph = kernels.schedule, kernels.schedule.graph
        # The declaration of each argument, by its value and its kind.
        self.arguments = {(f"w + {self._schedule.offsets[node]}", "out"): "vec *out"}

    def lines(self) -> list[str]:
        node = self._node
        if isinstance(node, Call):
            return self._runtime_call(node)
        if isinstance(node, Reduce):
            return self._reduction(node)
        if isinstance(node, Pick):
            return self._assignment(node.operands[0], np.arange(node.size))
        if isinstance(node, Join):
            return [
                line
                for x, targets in zip(node.operands, node.targets, strict=True)
                if not self._lies_there(x, targets)
                for line in self._assignment(x, targets)
            ] or ["(void)out;"]
        return self._assignment(node.cells, np.arange(node.size))

    def _lies_there(self, x: Cells, targets: np.ndarray) -> bool:
        """Whether this part of a join was computed in its place."""
        return self._schedule.in_place.get(self._graph.owner(x)) == (self._node, targets[0])

    def _argument(self, value: str, kind: str) -> str:
        declaration = self.arguments.setdefault((value, kind), f"{kind}a{len(self.arguments)}")
        return declaration.removeprefix(kind)

    def _vectors(self, node: Node, place: int = 0) -> str:
        address = f"w + {self._schedule.offsets[node] + place}"
        if isinstance(pick := self._node, Pick):
            address += f" + {self._kernels.array(pick.shifts)}[{counter(pick.loop)}]"
        return self._argument(address, "const vec *")

    def _floats(self, scope: Scope, rounds: np.ndarray) -> str:
        """The argument that points to this round's numbers."""
        step = f" + {rounds[0].size} * {counter(scope)}" if len(rounds) > 1 else ""
        return self._argument(self._kernels.array(rounds) + step, "const float *")

    def _runtime_call(self, node: Call) -> list[str]:
        count, arguments = len(node.operands[0]), []
        for x in node.operands:
            owner = self._graph.owner(x)
            assert owner is not None
            places = owner.places(x[:, 0, 0])
            step = f" + {places[1] - places[0]} * i" if count > 1 else ""
            arguments.append(self._vectors(owner, places[0]) + step)
        if node.weights is not None and (known := self._graph.known(node.weights)):
            arguments += [self._floats(known[0], known[1][0]), self._argument("used", "int ")]
        out = f"out + {node.size // count} * i" if count > 1 else "out"
        call = f"{node.function}({', '.join([out, *arguments, *map(str, node.numbers)])});"
        return [f"for (int i = 0; i < {count}; i++)", indented(call)] if count > 1 else [call]

    def _formula(self, x: Cells, leaves: list[Cells]) -> str:
        """C for the numbers `x`, with a field for each of the `leaves` that it reads."""
        node = self._graph.owner(x)
        if isinstance(node, Map) and (node is self._node or node in self._schedule.inlined):
            inner = [self._formula(y[node.places(x)], leaves) for y in node.operands]
            code = FORMULAS[node.formula].code.format(*inner)
            return f"(-{code})" if x.flat[0] < 0 else code
        leaves.append(x)
        return f"{{{len(leaves) - 1}}}"

    def _places(self, leaves: list[Cells]) -> list[np.ndarray]:
        """Those of the leaves that lie in the workspace."""
        owners = map(self._graph.owner, leaves)
        return [
            node.places(x)
            for node, x in zip(owners, leaves, strict=True)
            if node and not isinstance(node, Table)
        ]

    def _loaded(self, leaves: list[Cells], lengths: list[int]) -> tuple[list[str], list[list[str]]]:
        """A name for each leaf, and for each depth of the loops the lines that load them."""
        names: dict[str, str] = {}
        loads: list[list[str]] = [[] for _ in range(len(lengths) + 1)]

        def name(x: Cells) -> str:
            node, sign = self._graph.owner(x), ""
            if node is None or isinstance(node, Table):
                value, depth = self._known(x)
            else:
                index, depth = nests.subscript(node.places(x), self._kernels.array)
                value, sign = f"{self._vectors(node)}[{index}]", "-" * int(x.flat[0] < 0)
            if value not in names:
                names[value] = f"x{len(names)}"
                loads[depth].append(f"const vec {names[value]} = {value};")
            return f"(-{names[value]})" if sign else names[value]

        return [name(x.reshape(lengths)) for x in leaves], loads

    def _known(self, x: Cells) -> tuple[str, int]:
        shape = x.shape
        for axis in range(x.ndim):
            x = first if (x == (first := x.take([0], axis))).all() else x
        known = self._graph.known(x)
        assert known is not None
        scope, (rounds,) = known
        if rounds.size == 1:
            return f"splat({_literal(rounds.flat[0])})", 0
        places = np.broadcast_to(np.arange(x.size).reshape(x.shape), shape)
        index, depth = nests.subscript(places, self._kernels.array)
        return f"splat({self._floats(scope, rounds)}[{index}])", depth

    def _assignment(self, x: Cells, targets: np.ndarray) -> list[str]:
        leaves: list[Cells] = []
        formula = self._formula(x, leaves)
        lengths = nests.loop_lengths([targets, *self._places(leaves)])
        names, loads = self._loaded(leaves, lengths)
        index, _ = nests.subscript(targets.reshape(lengths), self._kernels.array)
        loads[-1].append(f"out[{index}] = {formula.format(*names)};")
        lines = _nested(lengths, loads, unrolled=_unrolled(lengths, formula))
        return ["{", *map(indented, lines), "}"] if isinstance(self._node, Join) else lines

    def _reduction(self, node: Reduce) -> list[str]:
        """`width` totals at a time: of neighbouring rows, or else of parts of one row."""
        x, leaves = node.operands[0], list[Cells]()
        rows, terms = x.shape
        width = _PARTIAL_SUMS if terms >= _LONG_SUM else 1
        by_rows = rows % width == 0
        if by_rows:
            x = x.reshape(-1, width, terms).swapaxes(1, 2)
        else:
            x = x.reshape(rows, -1, width := math.gcd(width, terms))
        formula = self._formula(x, leaves)
        places = [np.zeros(x.shape, int), *self._places(leaves)]
        outer = nests.loop_lengths([y[:, 0, 0] for y in places])
        lengths = [*outer, *nests.loop_lengths([y[0, :, 0] for y in places]), width]
        names, loads = self._loaded(leaves, lengths)

        combine: Callable[..., str] = FORMULAS[node.formula].code.format
        total = f"total[i{len(lengths) - 1}]"
        loads[-1].append(f"{total} = {combine(total, formula.format(*names))};")
        start = ", ".join([f"splat({_NEUTRAL[node.formula]})"] * width)
        loads[len(outer)].append(f"vec total[] = {{{start}}};")
        results = [f"total[{i}]" for i in range(width)]
        while not by_rows and len(results) > 1:
            results = [*results[2:], combine(*results[:2])]
        firsts = np.arange(0, rows, len(results)).reshape(outer)
        stores = [
            f"out[{nests.subscript(firsts + i, self._kernels.array)[0]}] = {result};"
            for i, result in enumerate(results)
        ]
        return _nested(lengths, loads, {len(outer): stores}, max(1, _unrolled(lengths, formula)))


def _unrolled(lengths: list[int], formula: str) -> int:
    """How many of the inner loops to unroll. Counting would take as long as a short formula."""
    if formula.count("(") > _SHORT_FORMULA or any(x in formula for x in _LONG_FUNCTIONS):
        return 0
    return max(1, int((np.cumprod(lengths[::-1]) <= _MOST_UNROLLED).sum()))


def _nested(
    lengths: list[int],
    before: list[list[str]],
    after: dict[int, list[str]] | None = None,
    unrolled: int = 0,
) -> list[str]:
    """Loops, with these lines at each depth. So many of the inner ones are `unrolled`."""
    lines = [*before[-1], *(after or {}).get(len(lengths), [])]
    for depth, length in reversed(list(enumerate(lengths))):
        hint = "UNROLL " if length <= _MOST_UNROLLED else "UNROLL_BY_4 "
        hint *= depth >= len(lengths) - unrolled
        head = f"{hint}for (ptrdiff_t i{depth} = 0; i{depth} < {length}; i{depth}++) {{"
        lines = [*before[depth], head, *map(indented, lines), "}", *(after or {}).get(depth, [])]
    return lines
