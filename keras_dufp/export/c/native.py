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
from keras_dufp.algebra.one_group import one_group_of
from keras_dufp.algebra.programs import can_run_directly
from keras_dufp.arguments.warn import warn_caller
from keras_dufp.batching import cache
from keras_dufp.batching.direct import cores
from keras_dufp.batching.padding import with_idle_users
from keras_dufp.batching.plans import Plan, Problem, plan_of
from keras_dufp.downlink.parameters import AXES, TABLE, beamformer_shape, has_floors, rank_of
from keras_dufp.export import blame, endpoints, signature
from keras_dufp.export.c import library
from keras_dufp.export.c.interface import Interface, runtime, several_groups
from keras_dufp.export.c.nodes import WIDEST_VECTOR
from keras_dufp.export.c.source import source_of
from keras_dufp.export.child import Arrays
from keras_dufp.export.runtimes import NotChecked
from keras_dufp.export.signature import BEAMFORMER, CHANNEL, SHORTFALL
from keras_dufp.export.subject import link_in
from keras_dufp.export.verification import verify

# For less work than this, another thread would start too late to help.
_MOST_SECONDS_ON_ONE_THREAD = 100e-6
# Python sees an interrupt only between calls.
_MOST_SECONDS_PER_CALL = 0.2
_VALUES = "objective_values"


class Native:
    """The C programs of one kernel. The arguments are those of `Batched`.

    If it `splits`, the kernel has only our own layers, so that the groups of a carrier can lie side
    by side in a vector. `layers` gives those to name if C cannot carry the kernel.
    """

    def __init__(
        self,
        kernel: Callable[..., tf.Tensor],
        shared: Callable[[], dict[str, Any]] = dict,
        *,
        name: str | None = None,
        pads: bool = False,
        splits: bool = False,
        layers: Callable[[], list] = list,
    ) -> None:
        self._kernel = kernel.without_gradient if isinstance(kernel, compiled) else kernel
        self._shared, self._name, self._pads, self._splits = shared, name, pads, splits
        self._programs: dict[Plan, _Program] = {}
        self._links: dict[Plan, Problem] = {}
        self._layers, self._values = layers, b""

    def compile(self, problem: Problem) -> None:
        """For problems of this kind, with any batch."""
        self._follow_weights()
        if (plan := _plan(problem)) not in self._programs:
            self._links[plan] = _first_link(problem, plan)
            self._programs[plan] = self._built(plan)

    def __call__(self, problem: Problem) -> Any:
        """None, unless the problem is in NumPy and of a kind that was compiled."""
        if not (self._programs and tf.executing_eagerly()):
            return None
        tensors = [name for name, x in problem.items() if isinstance(x, tf.Tensor)]
        if tensors == [_VALUES] and can_run_directly(needs_gradients=True, has_variables=False):
            # The objective reads variables, which no tape is watching.
            V = self(problem | {_VALUES: problem[_VALUES].numpy()})
            return V if V is None else tf.constant(V)
        if tensors:
            return None
        self._follow_weights()
        channel = problem[CHANNEL]
        if program := self._programs.get(plan := _plan(problem)):
            return program(problem).astype(channel.dtype, copy=False)
        self._warn_of_other_sharing(plan)
        padded = with_idle_users(problem) if self._pads else problem
        V = None if padded is problem else self(padded)
        return V if V is None else V[..., : channel.shape[-1]].copy()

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
        interface = interface_for(plan)
        shape = interface.inputs[CHANNEL].shape
        bands = several_groups(dict(plan.sizes), shape) if self._splits else None

        def source() -> str:
            kernel = functools.partial(self._kernel, **self._shared())
            with blame.labelled(self._layers()):
                return source_for(kernel, plan, bands) + runtime("threads.h")

        def checked(text: str) -> bytes:
            """Only code that has passed is kept, so a later process need not check again."""
            code, link = library.build(text), self._links[plan]
            link = link if link.keys() & AXES.keys() else link_in(self._layers())
            run = functools.partial(library.run, library.load(code), interface)
            is_eager = tf.executing_eagerly()
            try:
                with contextlib.nullcontext() if is_eager else tf.init_scope():
                    kernel: Any = functools.partial(self._kernel, **self._shared())
                    # That scope stops all tapes, and only a trace finds slopes without one.
                    kernel = kernel if is_eager else tf.function(kernel, autograph=False)
                    original = _Original(kernel, plan, link)
                    verify(original, lambda feeds: list(map(original.parted, run(feeds))))
            except NotChecked as reason:
                warn_caller(f"The native C was not checked against Keras: {reason}")
            return code

        try:
            name = self._name and f"{self._name} {plan}"
            code = cache.machine_code(source, checked, name, library.named_compiler())
        except blame.ExportFailure as failure:
            raise ValueError(failure.explained("C", self._layers())) from None
        return _Program(code, interface, 1 if bands else WIDEST_VECTOR)


class _Original:
    """A kernel as TensorFlow runs it, for the check. `link` gives the units of the test inputs."""

    def __init__(self, kernel: Callable[[Problem], tf.Tensor], plan: Plan, link: Problem) -> None:
        self._kernel, self._sizes = kernel, dict(plan.sizes)
        self.inputs, self.link = interface_for(plan).inputs, link
        self.example: Arrays = {}
        self.weights: list = []

    def __call__(self, values: Mapping[str, Any]) -> dict[str, tf.Tensor]:
        V = self._kernel({**values, **self._sizes})
        if not has_floors(self.inputs):
            return {BEAMFORMER: V}
        # The row is in other units than the beams, so each is compared alone.
        return {BEAMFORMER: V[..., :-1, :], SHORTFALL: tf.math.real(V[..., -1, 0])}

    def parted(self, parts: Arrays) -> Arrays:
        """The real parts of the C's result, under the names that a call gives."""
        if not has_floors(self.inputs):
            return parts
        beams = {name: x[..., :-1, :] for name, x in parts.items()}
        return beams | {SHORTFALL: parts[f"{BEAMFORMER}_real"][..., -1, 0]}


def _first_link(problem: Problem, plan: Plan) -> Problem:
    """The parameters of the first item of the batch."""
    link: Problem = dict(plan.sizes)
    for name, shape, _ in plan.arrays:
        if name != CHANNEL:
            x = np.asarray(problem[name])
            link[name] = np.broadcast_to(x[(0,) * max(x.ndim - len(shape), 0)].copy(), shape)
    return link


def interface_for(plan: Plan) -> Interface:
    inputs = {
        name: tf.TensorSpec((None, *tail), signature.carried_type(dtype), name)
        for name, tail, dtype in plan.arrays
    }
    *bands, rows, columns = beamformer_shape(inputs | dict(plan.sizes))
    # With floors, a kernel gives the shortfall as one more row.
    V = tf.TensorSpec([*bands, rows + has_floors(inputs), columns], tf.complex64, BEAMFORMER)
    return Interface("native", inputs, {BEAMFORMER: V})


def source_for(
    kernel: Callable[[Problem], tf.Tensor], plan: Plan, bands: Bands | None = None
) -> str:
    """The C of a function from a chunk to its beamformers. With `bands`, lanes hold groups."""
    interface = interface_for(plan)
    inputs = interface.of_one_group(bands).inputs

    def solve(parts: endpoints.Parts) -> endpoints.Parts:
        chunk = signature.join(inputs, parts) | dict(plan.sizes)
        with exporting(), one_group_of(bands):
            return signature.split({BEAMFORMER: kernel(chunk)})

    function = endpoints.traced(solve, signature.real_specs(inputs)).get_concrete_function()
    return source_of(function, interface, interface.header(interface.name), bands)


def _plan(problem: Problem) -> Plan:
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
    def __init__(self, code: bytes, interface: Interface, block: int) -> None:
        """A thread takes at most a `block` of items at a time."""
        self._block = block
        self._function = library.load(code).native_on_threads
        self._function.argtypes = [ctypes.c_size_t, ctypes.c_void_p, ctypes.c_int]
        self._forms = {name: library.form(spec) for name, spec in interface.inputs.items()}
        self._result = library.form(interface.outputs[BEAMFORMER])[0]
        self._table = ctypes.c_size_t * (2 * len(self._forms) + 2)
        # The least time that one thread has taken for a block.
        self._seconds = _MOST_SECONDS_PER_CALL

    def __call__(self, problem: Problem) -> np.ndarray:
        channel = problem[CHANNEL]
        batch = channel.shape[: -rank_of(problem)]
        count, V = math.prod(batch), np.empty(batch + self._result, np.complex64)
        arrays = [_items(problem[name], batch, *form) for name, form in self._forms.items()]
        arrays.append((V, V.nbytes // count))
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
        return V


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
