"""Trains on two logical CPUs, which must be set up before TensorFlow starts."""

import json

import keras
import numpy as np
import tensorflow as tf

import keras_dufp as dufp

tf.config.set_logical_device_configuration(
    tf.config.list_physical_devices("CPU")[0], [tf.config.LogicalDeviceConfiguration()] * 2
)
H = dufp.channels.rayleigh(32, 2, 2, seed=0)
strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])


def trained():
    # Without injection the gradient has no draws in it, so it must not depend on the replicas.
    model = dufp.UIDUFP(1, 2, num_draws=20, inject=False, seed=0)
    model.compile(keras.optimizers.SGD(0.05), jit_compile=False)
    loss = model.fit(H, batch_size=16, epochs=2, shuffle=False, verbose=0).history["loss"]
    return [*loss, *model.step_sizes.ravel().tolist()]


alone = trained()
with strategy.scope():
    mirrored = trained()
    injection = dufp.UncertaintyInjection(20, seed=0)
state = dufp.MatchedFilter()(H[:1])
draw = tf.function(lambda: strategy.run(lambda: injection(state, training=True)["wsr_draws"]))
draws = [x.numpy().tobytes() for _ in range(2) for x in strategy.experimental_local_results(draw())]
print(json.dumps({"alone": alone, "mirrored": mirrored, "distinct_draws": len(np.unique(draws))}))
