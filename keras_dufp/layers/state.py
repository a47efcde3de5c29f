"""The state that passes between layers, and the base of the layers that change it.

The state is a dict of tensors in the caller's units. Called alone, a layer reads it into a `Link`
and a `Stage`, applies its `update`, and writes what changed. `Unfolded` chains the same updates
directly.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import keras
import tensorflow as tf

from keras_dufp.algebra import Blocks, Diagonal, Matrix
from keras_dufp.algebra.batches import for_many_products
from keras_dufp.algebra.forks import refuse_fork
from keras_dufp.algebra.span import dense
from keras_dufp.arguments import checks
from keras_dufp.downlink import fp
from keras_dufp.downlink.entries import entries_of
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.parameters import AXES, FLOORS, Keywords, needs_prices, objective_of
from keras_dufp.downlink.rescaling import link_of
from keras_dufp.downlink.statistical import at_outage
from keras_dufp.layers.origin import Origin, noted
from keras_dufp.solvers.first_order import Stage
from keras_dufp.solvers.priced_steps import PRICES
from keras_dufp.solvers.strategy import TRAINED_GAMMA

State = dict[str, tf.Tensor]

# Entries whose names begin so belong to the preconditioned layers, and are in their own units.
_MEMORY = "memory"
_COMPLEX_MEMORY = ("before", "residual", "direction", "dense_ridge", "metric", "priced")
_COMPLEX_ENTRIES: tuple[str, ...] = ("channel", "beamformer", "u", "error_covariance", "probes")
_COMPLEX_ENTRIES += tuple(f"{_MEMORY}_{name}" for name in _COMPLEX_MEMORY)
_WRITTEN_BY = {"g": "FPAuxUpdate", "u": "FPAuxUpdate", "wsr_draws": "UncertaintyInjection"}
# Keras passes only tensors between layers, and a stored functional model lists them by name. So a
# state says in the names and shapes of these entries what a problem says in its settings.
_GROUP, _COMMON, _OBJECTIVE = "group_mask", "common_mask", "maximise_"


def state_of(problem: Keywords, link: Link) -> State:
    """A problem as tensors of their full shapes. `link` is the same problem."""
    dtype = link.H.dtype
    state = entries_of(problem, dtype)
    state["channel"] = tf.cast(problem["channel"], complex_type(dtype.name))
    zeros = tf.zeros_like(state["noise"][..., 0])
    if "nmse" in state:
        state["error_variance"] = tf.ensure_shape(link.variances(), state["nmse"].shape)
    if size := problem.get("bands_per_precoder"):
        state[_GROUP] = zeros[..., None] + tf.ones(size, dtype)
    if problem.get("common_stream"):
        state[_COMMON] = zeros + 1
    if objective_of(problem) != "sum":
        state[_OBJECTIVE + objective_of(problem)] = zeros
    for name in state.keys() & set(FLOORS):
        noted(state[name], Origin(link))
    return state


def problem_of(state: Mapping[str, Any]) -> dict[str, Any]:
    """The state, with its settings. Its `error_variance` already holds what `nmse` gives."""
    problem = {x: state[x] for x in state if x != "nmse" or "error_variance" not in state}
    for name in state:
        if name.startswith(_OBJECTIVE):
            problem["objective"] = name.removeprefix(_OBJECTIVE)
    if _GROUP in state:
        problem["bands_per_precoder"] = state[_GROUP].shape[-1]
    return problem | ({"common_stream": True} if _COMMON in state else {})


def require(state: Any, names: tuple[str, ...], layer: keras.layers.Layer) -> None:
    if not isinstance(state, Mapping):
        raise ValueError(
            f"{type(layer).__name__} takes a state, and not one tensor: put MatchedFilter or "
            "RZFStart before it. A whole model or `Beamform` gives beamformers, which `RateLoss` "
            "scores."
        )
    for name in names:
        if name not in state:
            raise ValueError(
                f"{type(layer).__name__} needs a state with '{name}': put "
                f"{_WRITTEN_BY.get(name, 'MatchedFilter or RZFStart')} before it. "
                f"Received: the entries {sorted(state)}"
            )


def complex_type(real_type: str) -> str:
    return "complex128" if real_type == "float64" else "complex64"


def written(state: State, link: Link, at: Stage, names: Collection[str]) -> State:
    """`state`, with these entries taken from `at`."""
    state = dict(state)

    def unpacked(x: Matrix) -> tf.Tensor:
        return link.bands.unpack(x, link.batch_shape)

    if "beamformer" in names:
        state["beamformer"] = link.beamformer(at.V)
    if "u" in names and at.auxiliaries:
        g, u = at.auxiliaries.g, at.auxiliaries.u * (1 / link.root_noise)
        for name, entries in {"g": unpacked(g.entries), "u": unpacked(u.entries)}.items():
            is_row = link.user_antennas == 1
            state[name] = (
                entries[..., 0, :] if is_row else tf.stack(tf.split(entries, link.users, -1), -3)
            )
    if _MEMORY in names or PRICES in at.memory:
        state = {name: x for name, x in state.items() if not name.startswith(_MEMORY)}
        for name, x in at.memory.items():
            entry = unpacked(link.bands.spread(dense(x)))
            state |= {name: entry[..., 0, :]} if name == PRICES else {f"{_MEMORY}_{name}": entry}
    return state


def traced_spec(call: Callable[[Any], Any], inputs: Any) -> Any:
    """The shapes and types of a call's results, found by tracing it."""
    specs = keras.tree.map_structure(lambda x: tf.TensorSpec(x.shape, x.dtype), inputs)
    results = tf.function(call, autograph=False).get_concrete_function(specs).structured_outputs
    return tf.nest.map_structure(lambda x: keras.KerasTensor(tuple(x.shape), x.dtype.name), results)


def specs_of(shapes: Any, real_type: str) -> Any:
    """Symbolic channels, or a symbolic state, of these shapes."""
    if not isinstance(shapes, Mapping):
        return keras.KerasTensor(tuple(shapes), complex_type(real_type))
    in_blocks = ("g",) if "stream_mask" in shapes else ()
    types = dict.fromkeys((*_COMPLEX_ENTRIES, *in_blocks), complex_type(real_type))
    return {x: keras.KerasTensor(tuple(shapes[x]), types.get(x, real_type)) for x in shapes}


def passed_on(state: Mapping[str, Any]) -> dict[str, keras.KerasTensor]:
    return {name: keras.KerasTensor(x.shape, x.dtype) for name, x in state.items()}


def shapes_of(specs: Any) -> Any:
    return {x: specs[x].shape for x in specs} if isinstance(specs, Mapping) else specs.shape


def _blocks(entry: tf.Tensor, link: Link) -> Diagonal | Blocks:
    if link.user_antennas == 1:
        return Diagonal(link.bands.pack(entry[..., None, :], link.H))
    return Blocks.side_by_side(link.bands.pack(tf.concat(tf.unstack(entry, axis=-3), -1), link.H))


class FullPrecisionLayer(keras.layers.Layer):
    """Follows a float64 policy, but no mixed one: half precision cannot hold the gains."""

    def __init__(self, **kwargs: Any) -> None:
        refuse_fork()
        policy = keras.dtype_policies.get(kwargs.pop("dtype", None) or keras.config.dtype_policy())
        dtype = "float64" if policy.variable_dtype == "float64" else "float32"
        super().__init__(dtype=dtype, autocast=False, **kwargs)
        self.real_dtype = dtype
        # No weight depends on the input's shape.
        self.built = True

    @tf.autograph.experimental.do_not_convert
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        refuse_fork()
        return super().__call__(*args, **kwargs)

    def compute_mask(self, inputs: Any, previous_mask: Any) -> Any:
        """A mask over the leading axes, such as time steps, holds for every result."""
        masks = [x for x in tf.nest.flatten(previous_mask) if x is not None]
        return masks[0] if masks else None


class ComplexInputLayer(FullPrecisionLayer):
    """A Sequential with no Input gives its input the type of its first layer."""

    @property
    def compute_dtype(self) -> str:
        return complex_type(self.real_dtype)

    @property
    def variable_dtype(self) -> str:
        return self.compute_dtype


class StateLayer(FullPrecisionLayer):
    """Subclasses give `update`, and name the entries of the state that it reads and writes."""

    reads: tuple[str, ...] = ()
    writes: tuple[str, ...] = ("beamformer",)
    # Whether `update` needs only sums, products and scalings of columns, as a `Span` has them.
    is_first_order = False
    # Whether the beamformer keeps the power limits after it.
    is_feasible = False
    preconditioned = False
    gamma = TRAINED_GAMMA

    def update(self, link: Link, at: Stage, *weights: tf.Tensor) -> Stage:
        """The weights are arguments so that equal layers can share one loop body."""
        raise NotImplementedError

    def call(self, state: State) -> State:
        link, at = self.read(state)
        return written(
            state, link, self.update(at_outage(link, self.gamma), at, *self.values()), self.writes
        )

    def values(self) -> list[tf.Tensor]:
        return [tf.convert_to_tensor(weight) for weight in self.weights]

    def read(self, state: State) -> tuple[Link, Stage]:
        require(state, ("channel", "beamformer", "noise", "weights", *self.reads), self)
        for name in ("channel", "beamformer"):
            checks.check_matrix_spec(name, state[name].shape, state[name].dtype)
        if any(
            state[name].dtype in (tf.float16, tf.bfloat16) for name in state.keys() & AXES.keys()
        ):
            raise ValueError(
                f"The state reached {self.name} in half precision. Under a mixed-precision "
                "policy, give dtype='float32' to the layers of your own that pass it on."
            )
        link = link_of(problem_of(state), self.real_dtype)
        V = link.rescaled(state["beamformer"])
        if self.is_first_order and link.structure.is_textbook and not link.has_goal:
            link, V = for_many_products((link, V), link.H)
        memory = {
            name.removeprefix(f"{_MEMORY}_"): link.bands.packed_means(x, like=link.H)
            for name, x in state.items()
            if name.startswith(f"{_MEMORY}_")
        }
        if PRICES in state:
            prices = tf.cast(state[PRICES], link.H.dtype) + tf.zeros_like(
                state["weights"], link.H.dtype
            )
            memory[PRICES] = link.bands.packed_means(prices[..., None, :], like=link.H)
        if "u" not in state:
            return link, Stage(V, None, memory)
        g, u = (_blocks(state[name], link) for name in ("g", "u"))
        return link, Stage(V, fp.auxiliaries(g, u * link.root_noise, link.weights), memory)

    def compute_output_shape(self, state_shape: Any) -> Any:
        return shapes_of(self.compute_output_spec(specs_of(state_shape, self.real_dtype)))

    def compute_output_spec(self, state: Any, **kwargs: Any) -> Any:
        require(state, ("channel", *self.reads), self)
        if _MEMORY in self.writes or "stream_mask" in state or needs_prices(problem_of(state)):
            return traced_spec(self.call, state)
        return passed_on(state) | self.plain_specs(tuple(state["channel"].shape))

    def plain_specs(self, shape: tuple, *more: str) -> dict[str, keras.KerasTensor]:
        """What it writes in the paper's model. That needs no trace, nor even known sizes."""
        special = {"channel": shape, "beamformer": shape, "power": shape[:-2]}
        shapes = {x: special.get(x, (*shape[:-2], shape[-1])) for x in (*self.writes, *more)}
        return specs_of(shapes, self.real_dtype)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | ({"preconditioned": True} if self.preconditioned else {})
