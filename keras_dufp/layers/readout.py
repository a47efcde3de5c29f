"""The way out of a state."""

from typing import Any

import keras
import tensorflow as tf

from keras_dufp.downlink.parameters import FLOORS
from keras_dufp.downlink.rescaling import link_of
from keras_dufp.layers.origin import Origin, noted, origin_of
from keras_dufp.layers.state import FullPrecisionLayer, State, problem_of, require


@keras.saving.register_keras_serializable("keras_dufp")
class Readout(FullPrecisionLayer):
    """Takes one entry out of the state, to end a `keras.Sequential`.

    Args:
        key: The entry, such as `"beamformer"` or `"wsr_draws"`.
    """

    def __init__(self, key: str = "beamformer", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if not isinstance(key, str):
            raise ValueError(f"`key` must be a string. Received: key={key!r}")
        self.key = key

    def call(self, state: State) -> tf.Tensor:
        require(state, (self.key,), self)
        floors = [state[name] for name in FLOORS if name in state]
        if self.key != "beamformer" or not (floors and tf.is_tensor(floors[0])):
            return state[self.key]
        origin = origin_of(floors[0]) or Origin(link_of(problem_of(state), self.real_dtype))
        return noted(tf.identity(state[self.key]), origin)

    def compute_output_shape(self, state_shape: dict[str, tuple]) -> tuple:
        return state_shape[self.key]

    def compute_output_spec(self, state: Any) -> keras.KerasTensor:
        entry = self.call(state)
        return keras.KerasTensor(entry.shape, entry.dtype)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"key": self.key}
