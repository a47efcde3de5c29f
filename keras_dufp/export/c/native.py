"""Runs the kernel of a `Batched` as C, on NumPy arrays and on all cores."""

import contextlib
import ctypes
import functools
import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from keras_dufp.algebra import Bands, compiled, exporting
from keras_dufp.algebra.forks import refuse_fork
from keras_dufp.algebra.one_group import one_group_of
from keras_dufp.algebra.programs import can_run_directly
from keras_dufp.algebra.results import nested_as, present
from keras_dufp.algebra.tracing import for_runtime
from keras_dufp.arguments.warn import warn_caller
from keras_dufp.batching import cache
from keras_dufp.batching.direct import cores
from keras_dufp.batching.padding import with_idle_users, without_idle_users
from keras_dufp.batching.plans import Entries, Plan, plan_of, result_type
from keras_dufp.downlink.parameters import AXES, TABLE, beamformer_shape, rank_of
from keras_dufp.export import blame, endpoints, signature
from keras_dufp.export.c import library
from keras_dufp.export.c.interface import Interface, runtime, several_groups
from keras_dufp.export.c.nodes import WIDEST_VECTOR
from keras_dufp.export.c.source import source_of
from keras_dufp.export.child import Arrays
from keras_dufp.export.runtimes import NotChecked
from keras_dufp.export.signature import BEAMFORMER, CHANNEL, Specs
from keras_dufp.export.verification import verify
from keras_dufp.layers.start import link_in

# For less work than this, another thread would start too late to help.
_MOST_SECONDS_ON_ONE_THREAD = 100e-6
# Python sees an interrupt only between calls.
_MOST_SECONDS_PER_CALL = 0.2
_VALUES = "objective_values"


class Native:
    """The C programs of one kernel. The arguments are those of `Batched`.

    If it `splits`, the kernel has only our own layers, so that the groups of a carrier can lie side
    by side in a vector. Each result of a carrier then has the axis of bands, or is one number.
    `layers` gives those to name if C cannot carry the kernel.
    """

    def __init__(
        self,
        kernel: Callable[..., Any],
        shared: Callable[[], dict[str, Any]] = dict,
        *,
        name: str | None = None,
        pads: bool = False,
        splits: bool = False,
        layers: Callable[[], list] = list,
    ) -> None:
        self._kernel = kernel.function if isinstance(kernel, compiled) else kernel
        self._shared, self._name, self._pads, self._splits = shared, name, pads, splits
        self._programs: dict[Plan, _Program] = {}
        self._links: dict[Plan, Entries] = {}
        self._layers, self._values = layers, b""

    def compile(self, problem: Entries) -> None:
        """For problems of this kind, with any batch."""
        self._follow_weights()
        if (plan := _plan(problem)) not in self._programs:
            self._links[plan] = _first_link(problem, plan)
            self._programs[plan] = self._built(plan)

    def __call__(self, problem: Entries) -> Any:
        """None, unless the problem is in NumPy and of a kind that was compiled."""
        if not (self._programs and tf.executing_eagerly()):
            return None
        tensors = [name for name, x in problem.items() if isinstance(x, tf.Tensor)]
        if tensors == [_VALUES] and can_run_directly(needs_gradients=True, has_variables=False):
            # The objective reads variables, which no tape is watching.
            found = self(problem | {_VALUES: problem[_VALUES].numpy()})
            return None if found is None else nested_as(found, map(tf.constant, present(found)))
        if tensors:
            return None
        self._follow_weights()
        if program := self._programs.get(plan := _plan(problem)):
            return nested_as(program.results, (x[()] for x in program(problem)))
        self._warn_of_other_sharing(plan)
        padded = with_idle_users(problem) if self._pads else problem
        if program := self._programs.get(_plan(padded)):
            arrays = without_idle_users(program(padded), problem[CHANNEL].shape[-1])
            return nested_as(program.results, (x[()] for x in arrays))
        return None

    def _warn_of_other_sharing(self, plan: Plan) -> None:
        """Other values of the same keywords seem to be of the same kind, but this is not."""
        for other in filter(lambda x: _if_shared(x) == _if_shared(plan), self._programs):
            name, shape, _ = next(x for x in other.arrays if x not in plan.arrays)
            kinds = ["one for all bands", "one for each band"][:: 1 if shape[0] == 1 else -1]
            warn_caller(
                f"This call runs in TensorFlow, and not in native C: for `{name}`, "
                f"`compile_ahead` got {kinds[0]}, but this call has {kinds[1]}. Give both the "
                "same shape."
            )
            return

    def _follow_weights(self) -> None:
        """The weights are part of the code."""
        if self._name is None:
            values = b"".join(x.numpy().tobytes() for x in tf.nest.flatten(self._shared()))
            if values != self._values:
                self._programs = {plan: self._built(plan) for plan in self._programs}
                self._values = values

    def _built(self, plan: Plan) -> "_Program":
        refuse_fork()
        shape = _inputs(plan)[CHANNEL].shape
        bands = several_groups(dict(plan.sizes), shape) if self._splits else None

        def source() -> tuple[str, Any]:
            kernel = functools.partial(self._kernel, **self._shared())
            text, results = _source(kernel, plan, bands, self._layers())
            return text + _threads(len(present(results))), results

        def checked(text: str, results: Any) -> bytes:
            """Only code that has passed is kept, so a later process need not check again."""
            code, link = library.build(text), self._links[plan]
            link = link if link.keys() & AXES.keys() else link_in(self._layers())
            run = functools.partial(library.run, library.load(code), _interface(plan, results))
            is_eager = tf.executing_eagerly()
            try:
                with contextlib.nullcontext() if is_eager else tf.init_scope():
                    kernel: Any = functools.partial(self._kernel, **self._shared())
                    # That scope stops all tapes, and only a trace finds slopes without one.
                    kernel = kernel if is_eager else tf.function(kernel, autograph=False)
                    verify(_Original(kernel, plan, link), run)
            except NotChecked as reason:
                raise ValueError(
                    f"The native C cannot be checked against Keras: {reason}. Leave out `native`."
                ) from None
            return code

        try:
            name = self._name and f"{self._name} {plan}"
            code, results = cache.machine_code(source, checked, name, library.named_compiler())
        except blame.ExportFailure as failure:
            raise ValueError(failure.explained("C", self._layers())) from None
        return _Program(code, _inputs(plan), results, 1 if bands else WIDEST_VECTOR)


class _Original:
    """A kernel as TensorFlow runs it, for the check. `link` gives the units of the test inputs."""

    def __init__(self, kernel: Callable[[Entries], Any], plan: Plan, link: Entries) -> None:
        self._kernel, self._sizes = kernel, dict(plan.sizes)
        self.inputs, self.link = _inputs(plan), link
        self.example: Arrays = {}
        self.weights: list = []

    def __call__(self, values: Mapping[str, Any]) -> dict[str, tf.Tensor]:
        return _by_name(self._kernel({**values, **self._sizes}))


def _first_link(problem: Entries, plan: Plan) -> Entries:
    """The parameters of the first item of the batch."""
    link: Entries = dict(plan.sizes)
    for name, shape, _ in plan.arrays:
        if name != CHANNEL:
            x = np.asarray(problem[name])
            link[name] = np.broadcast_to(x[(0,) * max(x.ndim - len(shape), 0)].copy(), shape)
    return link


def _inputs(plan: Plan) -> Specs:
    return {
        name: tf.TensorSpec((None, *tail), signature.carried_type(dtype), name)
        for name, tail, dtype in plan.arrays
    }


def _by_name(results: Any) -> dict[str, Any]:
    """The check knows the shortfall by its name, and its messages use the others."""
    if not tf.nest.is_nested(results):
        return {BEAMFORMER: results}
    leaves, names = tf.nest.flatten(results), signature.names_in(results, "output")
    if len(getattr(results, "_fields", ())) == len(leaves):
        names = results._fields
    return {name: x for name, x in zip(names, leaves, strict=True) if x is not None}


def interface_for(plan: Plan) -> Interface:
    """That of `source_for`."""
    shape = beamformer_shape({**_inputs(plan), **dict(plan.sizes)})
    return _interface(plan, tf.TensorSpec(shape, tf.complex64))


def source_for(kernel: Callable[[Entries], tf.Tensor], plan: Plan) -> str:
    """The C of a function from a chunk to its beamformers."""
    return _source(kernel, plan, None, [])[0]


def _interface(plan: Plan, results: Any) -> Interface:
    return Interface("native", _inputs(plan), _by_name(results))


def _source(
    kernel: Callable[[Entries], Any], plan: Plan, bands: Bands | None, layers: list
) -> tuple[str, Any]:
    """The C of a function of a chunk, and its results' specs. With `bands`, lanes hold groups."""
    inputs, results = Interface("native", _inputs(plan), {}).of_one_group(bands).inputs, None

    def solve(parts: endpoints.Parts) -> endpoints.Parts:
        nonlocal results
        blame.label_scopes(layers)
        chunk = signature.join(inputs, parts) | dict(plan.sizes)
        with exporting(), for_runtime(rounds=False), one_group_of(bands):
            results = kernel(chunk)
        return signature.split(_by_name(results))

    def whole(x: tf.Tensor) -> tf.TensorSpec:
        tail = [bands.length, *x.shape[2:]] if bands and x.shape.rank > 1 else x.shape[1:]
        return tf.TensorSpec([None, *tail], signature.carried_type(x.dtype))

    function = endpoints.traced(solve, signature.real_specs(inputs)).get_concrete_function()
    specs = nested_as(results, map(whole, present(results)))
    interface = _interface(plan, specs)
    return source_of(function, interface, interface.header(interface.name), bands), specs


def _threads(outputs: int) -> str:
    each = ", ".join(f"array[{index}]" for index in range(outputs))
    return f"#define OUTPUTS {outputs}\n#define OUTPUTS_IN(array) {each}\n{runtime('threads.h')}"


def _plan(problem: Entries) -> Plan:
    """One program serves complex64 and complex128."""
    if (channel := problem[CHANNEL]).dtype != np.complex64:
        problem = problem | {CHANNEL: np.broadcast_to(np.complex64(0), channel.shape)}
    return plan_of(problem, 1, {})


def _if_shared(plan: Plan) -> Plan:
    """With covariances and probes that all bands share."""
    arrays = (
        (name, shape[-len(AXES[name]) :] if name in AXES and TABLE[name].is_complex else shape, x)
        for name, shape, x in plan.arrays
    )
    return plan._replace(arrays=tuple(arrays))


class _Program:
    def __init__(self, code: bytes, inputs: Specs, results: Any, block: int) -> None:
        """A thread takes at most a `block` of items at a time."""
        self._block, self.results = block, results
        self._function = library.load(code).native_on_threads
        self._function.argtypes = [ctypes.c_size_t, ctypes.c_void_p, ctypes.c_int]
        self._forms = {name: library.form(spec) for name, spec in inputs.items()}
        self._outputs = list(map(library.form, present(results)))
        self._types = [np.dtype(x.dtype.as_numpy_dtype) for x in present(results)]
        self._table = ctypes.c_size_t * (2 * len(self._forms) + 2 * len(self._outputs))
        # The least time that one thread has taken for a block.
        self._seconds = _MOST_SECONDS_PER_CALL

    def __call__(self, problem: Entries) -> list[np.ndarray]:
        channel = problem[CHANNEL]
        batch = channel.shape[: -rank_of(problem)]
        count = math.prod(batch)
        results = [np.empty(batch + shape, dtype) for shape, dtype in self._outputs]
        arrays = [_items(problem[name], batch, *form) for name, form in self._forms.items()]
        arrays += [(x, x.nbytes // count) for x in results]
        places = [(x.ctypes.data, step) for x, step in arrays]
        first = 0
        while first < count:
            most = cores() * math.ceil(_MOST_SECONDS_PER_CALL / self._seconds)
            n = min(count - first, most * self._block)
            blocks = math.ceil(n / self._block)
            worthwhile = math.ceil(blocks * self._seconds / _MOST_SECONDS_ON_ONE_THREAD)
            threads = min(cores(), blocks, worthwhile)
            table = self._table(*(y for x, step in places for y in (x + first * step, step)))
            began = time.perf_counter()
            faults = self._function(n, table, threads)
            self._seconds = min(self._seconds, (time.perf_counter() - began) * threads / blocks)
            if faults < 0:
                raise MemoryError("There is no memory for the workspace of the C code.")
            if faults:
                raise FloatingPointError(
                    f"The beamformers of {faults} channels are not finite in float32. "
                    "Check the units of H, power, noise and error_variance."
                )
            first += n
        pairs = zip(results, self._types, strict=True)
        return [x.astype(result_type(own, channel.dtype), copy=False) for x, own in pairs]


def _items(
    x: np.ndarray, batch: tuple[int, ...], shape: tuple[int, ...], dtype: type
) -> tuple[np.ndarray, int]:
    """An input, and its bytes from item to item. What all share fills one vector, and takes 0."""
    own = x.shape[: max(x.ndim - len(shape), 0)]
    if own != batch and math.prod(own) == 1:
        items: np.ndarray = np.empty((WIDEST_VECTOR, *shape), dtype)
        items[...] = x.reshape(x.shape[len(own) :])
        return items, 0
    if x.shape == batch + shape:
        items = np.asarray(x, dtype, order="C")
    else:
        items = np.empty(batch + shape, dtype)
        items[...] = x
    return items, items.nbytes // math.prod(batch)
