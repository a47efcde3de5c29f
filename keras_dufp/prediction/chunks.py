"""Predicts a few users at a time, since the fit holds many times its input."""

import tensorflow as tf

from keras_dufp.prediction.bins import chosen, sizes_of
from keras_dufp.prediction.hops import predict_users
from keras_dufp.prediction.quantised import floor_covariance
from keras_dufp.prediction.timeline import without_repeats

_ENTRIES_AT_ONCE, _PARALLEL_CHUNKS = 2**15, 2


# One trace serves all sizes. XLA would take half a minute for each, so it gets only the fit.
@tf.function(
    autograph=False,
    input_signature=[
        tf.TensorSpec([None] * 5, tf.complex128),
        tf.TensorSpec([None] * 2, tf.float64),
        tf.TensorSpec([None], tf.float64),
    ],
)
def predict_in_chunks(x: tf.Tensor, times: tf.Tensor, floor: tf.Tensor) -> list[tf.Tensor]:
    """`predict_users` in chunks of equal size, with each user's `floor` added to its error."""
    count, *each = sizes_of(x)
    most = tf.maximum(_ENTRIES_AT_ONCE // tf.reduce_prod(each), 1)
    chunks = (count + most - 1) // most
    size = (count + chunks - 1) // chunks

    def chunked(y: tf.Tensor) -> tf.Tensor:
        padded = tf.pad(y, [[0, chunks * size - count]] + [[0, 0]] * (y.shape.rank - 1))
        return tf.reshape(padded, [chunks, size, *sizes_of(y)[1:]])

    results = tf.map_fn(
        lambda chunk: _predict(*chunk),
        (chunked(x), chunked(times), chunked(floor)),
        fn_output_signature=(x.dtype, x.dtype),
        parallel_iterations=_PARALLEL_CHUNKS,
    )
    return [tf.reshape(y, [-1, *sizes_of(y)[2:]])[:count] for y in results]


def _predict(x: tf.Tensor, times: tf.Tensor, floor: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    # A quantised report that repeats is news, and no stale copy.
    H, C = predict_users(chosen(floor > 0, x, without_repeats(x)), times)
    return H, C + floor_covariance(x, floor)
