"""The entry points of a model, which check channels before XLA sees them and note their size."""

import inspect
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_dufp.algebra.forks import refuse_fork
from keras_dufp.arguments import checks, link_keywords
from keras_dufp.downlink.parameters import Keywords
from keras_dufp.layers.start import StartLayer
from keras_dufp.layers.state import shapes_of, specs_of
from keras_dufp.models.training import labels, saving, workers
from keras_dufp.models.training.data import batches, checked_dataset, per_sample_inputs

# With any of these arguments of `fit`, there is more to slice than the inputs.
_LEFT_TO_KERAS = ("y", "class_weight", "validation_split")


class CheckedModel(keras.Model):
    """`start` holds the link parameters, and `size` is the L and K that were seen last."""

    def __init__(self, start: StartLayer, **kwargs: Any) -> None:
        kwargs["dtype"] = start.real_dtype
        super().__init__(autocast=False, **kwargs)
        self.start = start
        self.size: tuple[int, int] | None = None

    def build(self, input_shape: Any = None) -> None:
        if input_shape is not None:
            self._note_size(tf.TensorSpec(link_keywords.as_dict(input_shape)["channel"]))

    @tf.autograph.experimental.do_not_convert
    def __call__(self, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        refuse_fork()
        inputs = link_keywords.as_input(inputs, link_keywords.take(kwargs))
        self._note_size(link_keywords.as_dict(inputs)["channel"])
        return super().__call__(inputs, *args, **kwargs)

    def problem(self, inputs: Any, least_rank: int = 2) -> Keywords:
        return self.start.problem(inputs, least_rank)

    def compute_output_shape(self, inputs_shape: Any) -> tuple:
        self.build(inputs_shape)
        return shapes_of(self.compute_output_spec(specs_of(inputs_shape, self.dtype)))

    def compute_output_spec(self, inputs: Any, training: bool = False) -> keras.KerasTensor:
        return keras.KerasTensor(self.start.beamformer_shape(inputs), self.start.compute_dtype)

    def fit(self, x: Any = None, *args: Any, **kwargs: Any) -> keras.callbacks.History:
        """As in Keras. Only `RateLoss` reads labels, which are then the true channels."""
        options = self._checked_options(super().fit, x, *args, **kwargs)
        if "validation_data" in options:
            parts = keras.utils.unpack_x_y_sample_weight(options["validation_data"])
            data = self._checked_options(super().test_on_batch, *parts)
            options["validation_data"] = (
                data["x"]
                if isinstance(data["x"], tf.data.Dataset)
                else (data["x"], data.get("y"), data.get("sample_weight"))
            )
        if workers.spans_workers(self.distribute_strategy):
            return workers.fit(self, **options)
        has_arrays = isinstance(x, dict | list | np.ndarray | tf.Tensor)
        if has_arrays and not any(name in options for name in _LEFT_TO_KERAS):
            size = checks.check_count("batch_size", options.pop("batch_size", 32))
            options["x"] = batches(options["x"], size, bool(options.get("shuffle", True)))
            options = {"validation_batch_size": size} | options | {"shuffle": False}
        return super().fit(**options)

    def evaluate(self, x: Any = None, *args: Any, **kwargs: Any) -> Any:
        options = self._checked_options(super().evaluate, x, *args, **kwargs)
        if workers.spans_workers(self.distribute_strategy):
            return workers.evaluate(self, **options)
        return super().evaluate(**options)

    def predict(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        return super().predict(self._checked(x), *args, **kwargs)

    def train_on_batch(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        return super().train_on_batch(
            **self._checked_options(super().train_on_batch, x, *args, **kwargs)
        )

    def test_on_batch(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        return super().test_on_batch(
            **self._checked_options(super().test_on_batch, x, *args, **kwargs)
        )

    def predict_on_batch(self, x: Any) -> Any:
        return super().predict_on_batch(self._checked(x))

    def save(self, filepath: Any, overwrite: bool = True, *args: Any, **kwargs: Any) -> None:
        """As in Keras, but an older file is replaced only when the new one is whole."""
        save = super().save
        saving.save_whole(lambda *where: save(*where, *args, **kwargs), filepath, overwrite)

    def save_weights(
        self, filepath: Any, overwrite: bool = True, *args: Any, **kwargs: Any
    ) -> None:
        """As in Keras, but an older file is replaced only when the new one is whole."""
        save = super().save_weights
        saving.save_whole(lambda *where: save(*where, *args, **kwargs), filepath, overwrite)

    def _checked_options(
        self, method: Callable, x: Any, *args: Any, **kwargs: Any
    ) -> dict[str, Any]:
        """The arguments that are given, by name."""
        given = dict(**inspect.signature(method).bind(self._checked(x), *args).arguments, **kwargs)
        given["x"] = labels.checked(getattr(self, "loss", None), given["x"], given.get("y"))
        given["y"] = labels.or_placeholder(given.get("y"), given.get("sample_weight"))
        return {name: value for name, value in given.items() if value is not None}

    def _checked(self, x: Any) -> Any:
        refuse_fork()
        if isinstance(x, tf.data.Dataset):
            spec = keras.utils.unpack_x_y_sample_weight(x.element_spec)[0]
            channel = link_keywords.as_dict(spec)["channel"]
            checks.check_matrix_spec("H", channel.shape, channel.dtype, least_rank=3)
            self._note_size(channel)
            return checked_dataset(x)
        if not (isinstance(x, dict | list) or hasattr(x, "shape")):
            return x
        problem = self.problem(x, least_rank=3)
        self._note_size(problem["channel"])
        if not isinstance(x, dict):
            return problem["channel"]
        return per_sample_inputs({**problem, **link_keywords.as_input(x, {})}, x)

    def _note_size(self, channel: Any) -> None:
        size = tuple(getattr(channel, "shape", ()))[-2:]
        if len(size) < 2 or None in size or size == self.size:
            return
        self.adapt_to_size(*size)
        if self.size is not None and tf.executing_eagerly():
            # Keras would retrace with L and K unknown, but the kernels are chosen by size.
            self.make_predict_function(force=True)
            self.make_test_function(force=True)
            self.make_train_function(force=True)
        self.size = size

    def adapt_to_size(self, antennas: int, users: int) -> None:
        """Make the weights that depend on the size, or refuse it."""
        return
