"""From a traced function to the text of a C file."""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import Bands
from keras_dufp.export import refusals, signature
from keras_dufp.export.blame import ExportFailure
from keras_dufp.export.c import reading
from keras_dufp.export.c.drivers import Groups, Items
from keras_dufp.export.c.graph import Graph
from keras_dufp.export.c.interface import Interface, field, floats_in, runtime
from keras_dufp.export.c.kernels import Kernels, indented
from keras_dufp.export.c.nodes import Cells, Input, Join
from keras_dufp.export.c.operations import Unsupported
from keras_dufp.export.c.schedule import Schedule

_SOURCE = """\
/* A model that keras-dufp exported. Its header says how to build and call it. */

{header}

{runtime}
/* The model. Each kernel is one of its steps, or several that were fused. */

{definitions}

/* So many items are computed at once. */
#define TOGETHER {together}

/* Computes `count` items from `item` on, and counts those with a fault. */
static int compute_lanes(vec *all, const {name}_inputs *in, float *const *outputs, size_t item,
                         int count)
{{
{body}
}}

size_t {name}_workspace_bytes(void)
{{
    return ((size_t){parts} * {part} + 1) * sizeof(vec);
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
    for (size_t item = 0; item < n; item += TOGETHER)
        faults += compute_lanes(w, in, outputs, item, (int)least(TOGETHER, n - item));
    restore_mode(mode);
    return faults < INT_MAX ? (int)faults : INT_MAX;
}}
"""


def source_of(function: Any, interface: Interface, header: str, bands: Bands | None = None) -> str:
    """
    Args:
        function: A concrete function from the real parts of the inputs to those of the outputs.
        interface: Its names and shapes.
        header: The lines that declare the interface.
        bands: Those of an item, if it is a carrier and `function` was traced for one of its groups.

    Raises:
        ExportFailure: If C cannot carry one of its operations.
    """
    refusals.refuse_prediction(function.graph)
    graph, traced = Graph(), interface.of_one_group(bands)
    inputs = [graph.add(Input(floats_in(x), [], name)) for name, x in traced.inputs.items()]
    outputs = _outputs(graph, function, traced, inputs)
    kernels = Kernels(Schedule(graph, inputs, outputs))
    driver = Groups(kernels, interface, bands) if bands else Items(kernels, interface)
    body = "\n".join(driver.body(outputs))
    names = [f"output_{index}" for index in range(len(outputs))]
    pointers = ["in", *(f"in->{field(name)}" for name in interface.inputs), *names, "workspace"]
    return _SOURCE.format(
        header=header,
        runtime=runtime(),
        definitions="\n\n".join(kernels.definitions()),
        name=interface.name,
        body=indented(body),
        together=driver.together,
        parts=driver.parts,
        part=driver.part,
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
