"""The C that calls the kernels: with an item in each lane, or with a carrier's groups in them."""

import itertools
from collections.abc import Iterator

from keras_dufp.algebra import Bands
from keras_dufp.downlink.parameters import TABLE
from keras_dufp.export.c.interface import Interface, field, floats_in
from keras_dufp.export.c.kernels import Kernels, counter, indented
from keras_dufp.export.c.nodes import AcrossGroups, GroupNumber, Input, Join, Node, Scope


class Items:
    """Writes the body of `compute`, which takes `count` items from `item` on."""

    together, parts = "LANES", "1"

    def __init__(self, kernels: Kernels, interface: Interface) -> None:
        self.kernels, self.schedule, self.interface = kernels, kernels.schedule, interface
        # In vectors. The last one notes the faults.
        self.part = self.schedule.size + 1

    def body(self, outputs: list[Join]) -> Iterator[str]:
        yield from self.locals("all", "count")
        yield "*faults = splat(0);"
        yield from self.steps(self.schedule.graph.root)
        targets = {x: f"outputs[{index}] + item * {x.size}" for index, x in enumerate(outputs)}
        for node, to in targets.items():
            yield f"store({to}, {self.at(node)}, {node.size}, {node.size}, used, faults);"
        for node, to in targets.items():
            yield f"clear({to}, {node.size}, used, faults);"
        yield "return count_faults(faults, used);"

    def locals(self, start: str, used: str) -> list[str]:
        return [f"vec *w = {start}, *faults = w + {self.part - 1};", f"const int used = {used};"]

    def at(self, node: Node, base: str = "w") -> str:
        return f"{base} + {self.schedule.offsets[node]}"

    def steps(self, scope: Scope) -> Iterator[str]:
        for step in self.schedule.steps(scope):
            yield from self.step(step)
        yield from self.handed_on(scope)

    def step(self, step: Node | Scope) -> Iterator[str]:
        if isinstance(step, Scope):
            yield from self.loop(step, self.steps(step))
        elif not isinstance(step, Input):
            yield self.kernels.call(step)
        elif step.name in TABLE and TABLE[step.name].check == "bound":
            yield f"{{ vec unread = splat(0); {self.load(step, '&unread')} }}"
            yield f"note_bad_caps(faults, {self.at(step)}, {step.size});"
        else:
            yield self.load(step, "faults")

    def load(self, node: Input, faults: str, used: str = "used") -> str:
        array = f"in->{field(node.name)} + item * {node.size}"
        return f"load({self.at(node)}, {array}, {node.size}, {node.size}, {used}, {faults});"

    def loop(self, scope: Scope, lines: Iterator[str]) -> list[str]:
        head = "for (int {0} = 0; {0} < {1}; {0}++)".format(counter(scope), scope.count)
        if scope.running:
            head = f"while (any_running({self.at(scope.running)}, faults, used))"
        return [f"{head} {{", *map(indented, lines), "}"]

    def handed_on(self, scope: Scope) -> Iterator[str]:
        for carry in self.schedule.carries(scope):
            if (to := self.at(carry)) != (source := self.at(carry.following)):
                yield f"memcpy({to}, {source}, {carry.size} * sizeof(vec));"


class Groups(Items):
    """An item is a carrier, and the program is that of one group: see `runtime/groups.h`."""

    together = "1"

    def __init__(self, kernels: Kernels, interface: Interface, bands: Bands) -> None:
        super().__init__(kernels, interface)
        self.bands, self.parts = bands, f"(({bands.groups} + LANES - 1) / LANES)"

    def body(self, outputs: list[Join]) -> Iterator[str]:
        sizes = list(map(floats_in, self.interface.outputs.values()))
        targets = [f"outputs[{index}] + item * {size}" for index, size in enumerate(sizes)]
        specs = self.interface.outputs.values()
        stores = [
            f"store_bands({to}, {self.at(node)}, {self._layout(node)}, faults);"
            if spec.shape.rank > 1
            # One number for the whole carrier, which all its groups have.
            else f"if (first == 0) store({to}, {self.at(node)}, 1, 1, 1, faults);"
            for node, to, spec in zip(outputs, targets, specs, strict=True)
        ]
        yield "int faulty = 0;"
        yield from self._for_each_vector(["*faults = splat(0);"])
        yield from self._in_turns(self.schedule.graph.root)
        yield from self._for_each_vector([*stores, "faulty += count_faults(faults, used);"])
        for to, size in zip(targets, sizes, strict=True):
            yield f"memset({to}, 0, faulty ? {size} * sizeof(float) : 0);"
        yield "return faulty ? count : 0;"

    def step(self, step: Node | Scope) -> Iterator[str]:
        if isinstance(step, GroupNumber):
            yield f"number_groups({self.at(step)}, first, used);"
        else:
            yield from super().step(step)

    def load(self, node: Input, faults: str, used: str = "1") -> str:
        spec = self.interface.inputs[node.name]
        if spec.shape[1] == 1:
            return super().load(node, faults, used)
        array = f"in->{field(node.name)} + item * {floats_in(spec)}"
        return f"load_bands({self.at(node)}, {array}, {self._layout(node)}, {faults});"

    def _layout(self, node: Node) -> str:
        return f"{node.size // self.bands.size}, {self.bands.size}, {self.bands.length}, first"

    def _needs_all(self, step: Node | Scope) -> bool:
        if isinstance(step, Scope):
            return any(map(self._needs_all, self.schedule.steps(step)))
        return isinstance(step, AcrossGroups)

    def _in_turns(self, scope: Scope) -> Iterator[str]:
        for needs_all, run in itertools.groupby(self.schedule.steps(scope), self._needs_all):
            if needs_all:
                yield from (line for step in run for line in self._for_all(step))
            else:
                yield from self._for_each_vector([line for x in run for line in self.step(x)])
        yield from self._for_each_vector(list(self.handed_on(scope)))

    def _for_all(self, step: Node | Scope) -> list[str]:
        if isinstance(step, Scope):
            assert step.count, "The solvers of carriers count their iterations."
            return self.loop(step, self._in_turns(step))
        assert isinstance(step, AcrossGroups)
        source = self.schedule.graph.owner(step.operands[0])
        assert source is not None
        arrays = f"{self.at(step, 'all')}, {self.at(source, 'all')}"
        sizes = f"{step.size}, {self.part}, {self.bands.groups}"
        return [f"fold_groups({arrays}, {sizes}, {int(step.is_sum)});"]

    def _for_each_vector(self, lines: list[str]) -> list[str]:
        groups, part = self.bands.groups, f"all + (size_t)first / LANES * {self.part}"
        own = [*self.locals(part, f"least(LANES, {groups} - first)"), "(void)faults, (void)used;"]
        head = f"EACH_VECTOR(first, {groups}) {{"
        return [head, *map(indented, own + lines), "}"] if lines else []
