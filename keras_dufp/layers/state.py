"""The state that passes between layers, and the base of the layers that change it.

The state is a dict of tensors in the caller's units. Called alone, a layer reads it into a `Link`
and a `Stage`, applies its `update`, and writes what changed. `Unfolded` chains the same updates
directly.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import keras
import tensorflow as tf

from keras_dufp import checks
from keras_dufp.algebra import Blocks, Diagonal, Matrix
from keras_dufp.algebra.batches import for_many_products
from keras_dufp.algebra.span import dense
from keras_dufp.downlink import fp
from keras_dufp.downlink.link import Link, link_of
from keras_dufp.downlink.parameters import AXES
from keras_dufp.solvers.first_order import Stage

State = dict[str, tf.Tensor]

# Entries whose names begin so belong to the preconditioned layers, and are in their own units.
_MEMORY = "memory"
_COMPLEX_ENTRIES = ("channel", "beamformer", "u")
_WRITTEN_BY = {"g": "FPAuxUpdate", "u": "FPAuxUpdate", "wsr_draws": "UncertaintyInjection"}


def require(state: Any, names: tuple[str, ...], layer: keras.layers.Layer) -> None:
    for name in names:
        if not isinstance(state, Mapping) or name not in state:
            found = f"the entries {sorted(state)}" if isinstance(state, Mapping) else "no dict"
            raise ValueError(
                f"{type(layer).__name__} needs a state with '{name}': put "
                f"{_WRITTEN_BY.get(name, 'MatchedFilter or RZFStart')} before it. Received: {found}"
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
    if _MEMORY in names:
        state = {name: x for name, x in state.items() if not name.startswith(_MEMORY)}
        for name, x in at.memory.items():
            state[f"{_MEMORY}_{name}"] = unpacked(link.bands.spread(dense(x)))
    return state


def traced_spec(call: Callable[[Any], State], inputs: Any) -> dict[str, keras.KerasTensor]:
    """The shapes and types of a call's results, found by tracing it."""
    specs = keras.tree.map_structure(lambda x: tf.TensorSpec(x.shape, x.dtype), inputs)
    results = tf.function(call, autograph=False).get_concrete_function(specs).structured_outputs
    return {name: keras.KerasTensor(tuple(x.shape), x.dtype.name) for name, x in results.items()}


def _blocks(entry: tf.Tensor, link: Link) -> Diagonal | Blocks:
    if link.user_antennas == 1:
        return Diagonal(link.bands.pack(entry[..., None, :], link.H))
    return Blocks.side_by_side(link.bands.pack(tf.concat(tf.unstack(entry, axis=-3), -1), link.H))


class FullPrecisionLayer(keras.layers.Layer):
    """Ignores a mixed-precision policy: half precision holds neither the gains nor the noise."""

    def __init__(self, **kwargs: Any) -> None:
        policy = keras.dtype_policies.get(kwargs.pop("dtype", None) or "float32")
        dtype = "float64" if policy.variable_dtype == "float64" else "float32"
        super().__init__(dtype=dtype, autocast=False, **kwargs)
        self.real_dtype = dtype
        # No weight depends on the input's shape.
        self.built = True


class StateLayer(FullPrecisionLayer):
    """Subclasses give `update`, and name the entries of the state that it reads and writes."""

    reads: tuple[str, ...] = ()
    writes: tuple[str, ...] = ("beamformer",)
    # Whether `update` needs only sums, products and scalings of columns, as a `Span` has them.
    is_first_order = False
    # Whether the beamformer keeps the power limits after it.
    is_feasible = False
    preconditioned = False

    def update(self, link: Link, at: Stage, *weights: tf.Tensor) -> Stage:
        """The weights are arguments so that equal layers can share one loop body."""
        raise NotImplementedError

    def call(self, state: State) -> State:
        link, at = self.read(state)
        return written(state, link, self.update(link, at, *self.values()), self.writes)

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
        link = link_of(state, self.real_dtype)
        V = link.rescaled(state["beamformer"])
        if self.is_first_order and link.structure.is_textbook:
            link, V = for_many_products((link, V), link.H)
        memory = {
            name.removeprefix(f"{_MEMORY}_"): link.bands.packed_means(x, like=link.H)
            for name, x in state.items()
            if name.startswith(f"{_MEMORY}_")
        }
        if "u" not in state:
            return link, Stage(V, None, memory)
        g, u = (_blocks(state[name], link) for name in ("g", "u"))
        return link, Stage(V, fp.auxiliaries(g, u * link.root_noise, link.weights), memory)

    def has_plain_shapes(self, state: Mapping[str, Any]) -> bool:
        """Whether the entries have the shapes that they have in the paper's model."""
        return _MEMORY not in self.writes and "stream_mask" not in state

    def entry_shape(self, name: str, channel_shape: tuple) -> tuple:
        if name in ("channel", "beamformer"):
            return tuple(channel_shape)
        return (*channel_shape[:-2], *(() if name == "power" else channel_shape[-1:]))

    def compute_output_shape(self, state_shape: Any) -> dict[str, tuple]:
        given = state_shape if isinstance(state_shape, Mapping) else {"channel": state_shape}
        return {**given, **{name: self.entry_shape(name, given["channel"]) for name in self.writes}}

    def compute_output_spec(self, state: Any, **kwargs: Any) -> dict[str, keras.KerasTensor]:
        require(state, ("channel", *self.reads), self)
        if not self.has_plain_shapes(state):
            return traced_spec(self.call, state)

        def spec(name: str) -> keras.KerasTensor:
            real = self.real_dtype
            dtype = complex_type(real) if name in _COMPLEX_ENTRIES else real
            return keras.KerasTensor(self.entry_shape(name, state["channel"].shape), dtype)

        passed = {name: keras.KerasTensor(x.shape, x.dtype) for name, x in state.items()}
        return passed | {name: spec(name) for name in self.writes}

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | ({"preconditioned": True} if self.preconditioned else {})
