"""From a traced function to the text of a C file."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.export import signature
from keras_dufp.export.blame import ExportFailure
from keras_dufp.export.c import reading
from keras_dufp.export.c.graph import Graph
from keras_dufp.export.c.interface import Interface, field, floats_in, runtime
from keras_dufp.export.c.kernels import Kernels, counter, indented
from keras_dufp.export.c.nodes import Cells, Input, Join, Scope
from keras_dufp.export.c.operations import Unsupported
from keras_dufp.export.c.schedule import Schedule

_SOURCE = """\
/* A model that keras-dufp exported. Its header says how to build and call it. */

{header}

{runtime}
/* The model. Each kernel is one of its steps, or several that were fused. */

{definitions}

/* Computes `used` items from `first` on, in the workspace w, and counts those with a fault. */
static int compute_lanes(vec *w, const {name}_inputs *in, float *const *outputs, size_t first,
                         int used)
{{
    vec faults = splat(0);
{steps}
    return count_faults(&faults, used);
}}

size_t {name}_workspace_bytes(void)
{{
    return ({size} + 1) * sizeof(vec);
}}

{declaration}
{{
    if (n == 0)
        return 0;
    if (!({pointers}))
        return -1;
    float *const outputs[] = {{{outputs}}};
    vec *w = (vec *)(void *)((char *)workspace + (0 - (uintptr_t)workspace) % sizeof(vec));
    const unsigned mode = flush_subnormals();
    size_t faults = 0;
    for (size_t first = 0; first < n; first += LANES) {{
        const int used = n - first < LANES ? (int)(n - first) : LANES;
        faults += compute_lanes(w, in, outputs, first, used);
    }}
    restore_mode(mode);
    return faults < INT_MAX ? (int)faults : INT_MAX;
}}
"""


def source_of(function: Any, interface: Interface, header: str) -> str:
    """
    Args:
        function: A concrete function from the real parts of the inputs to those of the outputs.
        interface: Its names and shapes.
        header: The lines that declare the interface.

    Raises:
        ExportFailure: If C cannot carry one of its operations.
    """
    graph = Graph()
    inputs = [graph.add(Input(floats_in(x), [], name)) for name, x in interface.inputs.items()]
    outputs = _outputs(graph, function, interface, inputs)
    schedule = Schedule(graph, inputs, outputs)
    kernels = Kernels(schedule)
    steps = [*_steps(kernels, graph.root)]
    targets = {x: f"outputs[{index}] + first * {x.size}" for index, x in enumerate(outputs)}
    for node, to in targets.items():
        steps.append(f"store({to}, w + {schedule.offsets[node]}, {node.size}, used, &faults);")
    steps += [f"clear({to}, {node.size}, used, &faults);" for node, to in targets.items()]
    names = [f"output_{index}" for index in range(len(outputs))]
    pointers = ["in", *(f"in->{field(name)}" for name in interface.inputs), *names, "workspace"]
    return _SOURCE.format(
        header=header,
        runtime=runtime(),
        definitions="\n\n".join(kernels.definitions()),
        name=interface.name,
        steps=indented("\n".join(steps)),
        size=schedule.size,
        declaration=interface.declaration(names),
        pointers=" && ".join(pointers),
        outputs=", ".join(names),
    )


def _outputs(graph: Graph, function: Any, interface: Interface, inputs: list[Input]) -> list[Join]:
    """Each with its numbers in the order of the caller's array."""
    parts: list[Cells] = []
    for node, spec in zip(inputs, interface.inputs.values(), strict=True):
        shape = (1, *spec.shape[1:], 1 + spec.dtype.is_complex)
        parts += list(np.moveaxis(node.cells.reshape(shape), -1, 0))
    try:
        flat = reading.read(graph, function, parts)
    except Unsupported as error:
        raise ExportFailure(str(error), "/".join(reversed(error.__notes__))) from None
    results, outputs = tf.nest.pack_sequence_as(function.structured_outputs, flat), []
    for name, spec in interface.outputs.items():
        cells = np.stack([results[x.name] for x in signature.real_specs({name: spec})], -1)
        if cells.shape[:-1] != (1, *spec.shape[1:]) or spec.shape[0] is not None:
            raise ExportFailure(f"each item is computed alone, but `{name}` has no batch axis")
        outputs.append(graph.join(cells, graph.root))
    return outputs


def _steps(kernels: Kernels, scope: Scope) -> Iterator[str]:
    schedule, offsets = kernels.schedule, kernels.schedule.offsets
    for step in schedule.steps(scope):
        if isinstance(step, Input):
            out, array = f"w + {offsets[step]}", f"in->{field(step.name)}"
            yield f"load({out}, {array} + first * {step.size}, {step.size}, used, &faults);"
        elif isinstance(step, Scope):
            if step.running:
                yield f"while (any_running(w + {offsets[step.running]}, &faults, used)) {{"
            else:
                index = counter(step)
                yield f"for (int {index} = 0; {index} < {step.count}; {index}++) {{"
            yield from map(indented, _steps(kernels, step))
            yield "}"
        else:
            yield kernels.call(step)
    for carry in schedule.carries(scope):
        if (to := offsets[carry]) != (source := offsets[carry.following]):
            yield f"memcpy(w + {to}, w + {source}, {carry.size} * sizeof(vec));"
