"""The state that passes between layers, and the base of the layers that change it.

The state is a dict of tensors in the caller's units. Each layer packs it into a `Link`, applies
its `update`, and unpacks what changed. The models chain the same `update` methods directly.
"""

from collections.abc import Mapping
from typing import Any

import keras
import tensorflow as tf

from keras_dufp import checks
from keras_dufp.ops import packed
from keras_dufp.ops.link import PARAMETERS, Link, link_of

State = dict[str, tf.Tensor]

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
    may_tile = False

    def update(self, link: Link) -> Link:
        raise NotImplementedError

    def call(self, state: State) -> State:
        return self.write(state, self.update(self.read(state)))

    def read(self, state: State) -> Link:
        require(state, ("channel", "beamformer", *PARAMETERS, *self.reads), self)
        for name in ("channel", "beamformer"):
            checks.check_matrix_spec(name, state[name].shape, state[name].dtype)
        if any(state[name].dtype in (tf.float16, tf.bfloat16) for name in PARAMETERS):
            raise ValueError(
                f"The state reached {self.name} in half precision. Under a mixed-precision "
                "policy, give dtype='float32' to the layers of your own that pass it on."
            )
        link = link_of(state, dtype=self.real_dtype, may_tile=self.may_tile)
        if "u" not in self.reads:
            return link
        g, u = (link.pack(state[name][..., None, :]) for name in ("g", "u"))
        return link._replace(g=g, u=u * link.root_noise)

    def write(self, state: State, link: Link) -> State:
        batch = tf.shape(state["channel"])[:-2]
        if "u" not in self.writes:
            return {**state, "beamformer": link.physical_beamformer(batch)}
        g, u = packed.unpack_real(link.g, batch), packed.unpack(link.u / link.root_noise, batch)
        return {**state, "g": g[..., 0, :], "u": u[..., 0, :]}

    def entry_shape(self, name: str, channel_shape: tuple) -> tuple:
        if name in ("channel", "beamformer"):
            return tuple(channel_shape)
        return checks.parameter_shape(name, channel_shape)

    def compute_output_shape(self, state_shape: Any) -> dict[str, tuple]:
        given = state_shape if isinstance(state_shape, Mapping) else {"channel": state_shape}
        return {**given, **{name: self.entry_shape(name, given["channel"]) for name in self.writes}}

    def compute_output_spec(self, state: Any, **kwargs: Any) -> dict[str, keras.KerasTensor]:
        require(state, ("channel", *self.reads), self)

        def spec(name: str) -> keras.KerasTensor:
            real = self.real_dtype
            dtype = complex_type(real) if name in _COMPLEX_ENTRIES else real
            return keras.KerasTensor(self.entry_shape(name, state["channel"].shape), dtype)

        passed = {name: keras.KerasTensor(x.shape, x.dtype) for name, x in state.items()}
        return passed | {name: spec(name) for name in self.writes}
