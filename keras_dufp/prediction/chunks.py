"""Predicts a few users at a time, since the fit holds many times its input."""

import tensorflow as tf

from keras_dufp.prediction.bins import sizes_of
from keras_dufp.prediction.hops import predict_users

_ENTRIES_AT_ONCE, _PARALLEL_CHUNKS = 2**15, 2


# One trace serves all sizes. XLA would take half a minute for each, so it gets only the fit.
@tf.function(
    autograph=False,
    input_signature=[
        tf.TensorSpec([None] * 5, tf.complex128),
        tf.TensorSpec([None] * 2, tf.float64),
    ],
)
def predict_in_chunks(x: tf.Tensor, times: tf.Tensor) -> list[tf.Tensor]:
    """`predict_users`, in chunks of equal size."""
    count, *each = sizes_of(x)
    most = tf.maximum(_ENTRIES_AT_ONCE // tf.reduce_prod(each), 1)
    chunks = (count + most - 1) // most
    size = (count + chunks - 1) // chunks

    def chunked(y: tf.Tensor) -> tf.Tensor:
        padded = tf.pad(y, [[0, chunks * size - count]] + [[0, 0]] * (y.shape.rank - 1))
        return tf.reshape(padded, [chunks, size, *sizes_of(y)[1:]])

    results = tf.map_fn(
        lambda chunk: predict_users(*chunk),
        (chunked(x), chunked(times)),
        fn_output_signature=(x.dtype, x.dtype),
        parallel_iterations=_PARALLEL_CHUNKS,
    )
    return [tf.reshape(y, [-1, *sizes_of(y)[2:]])[:count] for y in results]
