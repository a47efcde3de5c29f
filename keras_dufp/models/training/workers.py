"""`fit` and `evaluate` under `MultiWorkerMirroredStrategy`, where those of Keras fail.

Every worker passes the same data, and each takes its own part of every batch.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

Logs = dict[str, float]


def spans_workers(strategy: tf.distribute.Strategy) -> bool:
    return (
        isinstance(strategy, tf.distribute.MultiWorkerMirroredStrategy)
        and strategy.num_replicas_in_sync > 1
    )


def copy_from_chief(strategy: tf.distribute.Strategy, arrays: Iterable[Any]) -> list[np.ndarray]:
    """The first worker's values of `arrays`, which have the same shapes on all workers."""

    def share(array: Any) -> np.ndarray:
        array = np.asarray(array)
        # Collectives carry few types, and float64 holds all of ours exactly.
        gathered = strategy.gather(tf.constant(array[None], tf.float64), axis=0)
        return gathered.numpy()[0].astype(array.dtype)

    return [share(array) for array in arrays]


def fit(
    model: keras.Model,
    x: Any,
    y: Any = None,
    batch_size: int | None = None,
    epochs: int = 1,
    verbose: int | str = "auto",
    callbacks: list[keras.callbacks.Callback] | None = None,
    *,
    validation_data: Any = None,
    shuffle: bool = True,
    initial_epoch: int = 0,
    steps_per_epoch: int | None = None,
    validation_steps: int | None = None,
    validation_batch_size: int | None = None,
) -> keras.callbacks.History:
    """The arguments are those of `keras.Model.fit`. `batch_size` covers all workers."""
    listeners = keras.callbacks.CallbackList(
        callbacks,
        add_history=True,
        add_progbar=verbose != 0,
        model=model,
        verbose=2 if verbose == "auto" else verbose,
        epochs=epochs,
        steps=steps_per_epoch,
    )
    model.stop_training, x = False, keras.utils.pack_x_y_sample_weight(x, y)
    train, test = _on_replicas(model, model.train_step), _on_replicas(model, model.test_step)
    listeners.on_train_begin()
    logs: Logs = {}
    stream: Iterator[Any] | None = None
    for epoch in range(initial_epoch, epochs):
        if stream is None or steps_per_epoch is None:
            stream = _batches(model, x, batch_size, epoch if shuffle else None, steps_per_epoch)
        model.reset_metrics()
        listeners.on_epoch_begin(epoch)
        for step, batch in enumerate(itertools.islice(stream, steps_per_epoch)):
            listeners.on_train_batch_begin(step)
            listeners.on_train_batch_end(step, train(batch))
            if model.stop_training:
                break
        logs = _results(model)
        if validation_data is not None:
            parts = keras.utils.unpack_x_y_sample_weight(validation_data)
            data = keras.utils.pack_x_y_sample_weight(*parts)
            scores = _evaluate(
                model, test, data, validation_batch_size or batch_size, validation_steps
            )
            logs |= {f"val_{name}": value for name, value in scores.items()}
        listeners.on_epoch_end(epoch, logs)
        if model.stop_training:
            break
    listeners.on_train_end(logs)
    return model.history


def evaluate(
    model: keras.Model,
    x: Any,
    y: Any = None,
    batch_size: int | None = None,
    verbose: int | str = "auto",
    *,
    steps: int | None = None,
    return_dict: bool = False,
) -> Logs | list[float]:
    """The arguments are those of `keras.Model.evaluate`."""
    data = keras.utils.pack_x_y_sample_weight(x, y)
    logs = _evaluate(model, _on_replicas(model, model.test_step), data, batch_size, steps)
    return logs if return_dict else list(logs.values())


def _evaluate(
    model: keras.Model,
    test: Callable[[Any], Logs],
    x: Any,
    batch_size: int | None,
    steps: int | None,
) -> Logs:
    model.reset_metrics()
    for batch in itertools.islice(_batches(model, x, batch_size, None, None), steps):
        test(batch)
    return _results(model)


def _results(model: keras.Model) -> Logs:
    with model.distribute_strategy.scope():
        return {name: float(value) for name, value in model.get_metrics_result().items()}


def _on_replicas(model: keras.Model, step: Callable[[Any], Any]) -> Callable[[Any], Logs]:
    strategy = model.distribute_strategy

    @tf.function(autograph=False)
    def run(batch: Any) -> Any:
        def own_part() -> Any:
            replica = tf.distribute.get_replica_context().replica_id_in_sync_group
            stride = strategy.num_replicas_in_sync
            return step(tf.nest.map_structure(lambda x: x[replica::stride], batch))

        return strategy.experimental_local_results(strategy.run(own_part))[0]

    return run


def _batches(
    model: keras.Model, x: Any, batch_size: int | None, seed: int | None, endless: int | None
) -> Iterator[Any]:
    """Whole batches, in an order that all workers agree on."""
    replicas = model.distribute_strategy.num_replicas_in_sync
    for turn in itertools.count() if endless else [0]:
        found = False
        for batch in (
            x if isinstance(x, tf.data.Dataset) else _slices(x, batch_size or 32, seed, turn)
        ):
            # A replica with no channel would give the mean of nothing.
            if len(tf.nest.flatten(batch)[0]) >= replicas:
                found = True
                yield batch
        if not found:
            raise ValueError(f"A batch must have a channel for each of the {replicas} replicas.")


def _slices(x: Any, batch_size: int, seed: int | None, turn: int) -> Iterator[Any]:
    arrays = [np.asarray(array) for array in tf.nest.flatten(x)]
    order = np.arange(len(arrays[0]))
    if seed is not None:
        np.random.default_rng([seed, turn]).shuffle(order)
    for first in range(0, len(order), batch_size):
        rows = order[first : first + batch_size]
        yield tf.nest.pack_sequence_as(x, [tf.constant(array[rows]) for array in arrays])
