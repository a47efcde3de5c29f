"""The way out of a state."""

from typing import Any

import keras
import tensorflow as tf

from keras_dufp.layers.state import FullPrecisionLayer, State, require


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
        return state[self.key]

    def compute_output_shape(self, state_shape: dict[str, tuple]) -> tuple:
        return state_shape[self.key]

    def compute_output_spec(self, state: Any) -> keras.KerasTensor:
        entry = self.call(state)
        return keras.KerasTensor(entry.shape, entry.dtype)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"key": self.key}
