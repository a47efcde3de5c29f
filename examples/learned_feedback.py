"""Learn pilots and a few bits of feedback from each user, on the rate behind the solver."""

import support.quiet  # noqa: F401

# isort: split
from collections.abc import Callable

import keras
import numpy as np
import tensorflow as tf
from keras import layers, ops

import keras_dufp as dufp
from support.options import parse_options
from support.sweeps import report

POWER, ANGULAR_SPREAD, BATCH_SIZE = 10.0, 5.0, 256

options = parse_options(__doc__)
antennas, users, pilots, batches = (4, 2, 2, 1) if options.tiny else (16, 4, 8, 200)
training_seed, test_seed = options.settings.training_seed, options.settings.test_seed
training, H = (
    dufp.channels.correlated(count, antennas, users, ANGULAR_SPREAD, seed=np.random.default_rng(x))
    for count, x in [(BATCH_SIZE * batches, [0, training_seed]), (4096, [1, test_seed])]
)


class Pilots(layers.Layer):
    """Sends learned pilots at full power. Each user keeps `y y^H`, which has no common phase."""

    def build(self, shape: tuple) -> None:
        self.parts = self.add_weight(shape=(antennas, pilots, 2), initializer="random_normal")

    def call(self, H: tf.Tensor) -> tf.Tensor:
        sent = dufp.ToComplex()(tf.math.l2_normalize(self.parts, [0, 2]) * POWER**0.5)
        noise = dufp.ToComplex()(tf.random.normal([tf.shape(H)[0], users, pilots, 2], 0, 0.5**0.5))
        y = (tf.matmul(H, sent, adjoint_a=True) + noise) / POWER**0.5
        return tf.reshape(y[..., None] * tf.math.conj(y[..., None, :]), [-1, users, pilots**2])


def sign(x: tf.Tensor) -> tf.Tensor:
    """Bits of -1 and 1, with the gradient of `tanh`."""
    return ops.tanh(x) + ops.stop_gradient(ops.where(x > 0, 1.0, -1.0) - ops.tanh(x))


def with_solver() -> list[layers.Layer]:
    """A base station that turns each user's bits into a channel, and solves for those."""
    station = [layers.Dense(128, "relu"), layers.Dense(2 * antennas)]
    station += [layers.Reshape((users, antennas, 2)), layers.Permute((2, 1, 3)), dufp.ToComplex()]
    return [*station, dufp.Beamform(POWER, error_variance=0.05, effort="fast")]


def without_solver() -> list[layers.Layer]:
    """The usual learned base station, which turns all bits straight into beamformers."""
    station = [layers.Flatten()]
    for _ in range(3):
        station += [layers.Dense(16 if options.tiny else 512, "relu"), layers.BatchNormalization()]
    station += [layers.Dense(2 * antennas * users), layers.UnitNormalization()]
    station += [layers.Rescaling(POWER**0.5), layers.Reshape((antennas, users, 2))]
    return [*station, dufp.ToComplex()]


def learned(bits: int, station: Callable[[], list[layers.Layer]]) -> np.ndarray:
    keras.utils.set_random_seed(training_seed)
    each_user = [Pilots(), dufp.ToReal(), layers.Reshape((users, -1)), layers.UnitNormalization()]
    each_user += [
        layers.Dense(64, "relu"),
        layers.Dense(bits),
        layers.BatchNormalization(),
        layers.Activation(sign),
    ]
    model = keras.Sequential([keras.Input(H.shape[1:], dtype="complex64"), *each_user, *station()])
    epochs = 2 if options.tiny else 10
    schedule = keras.optimizers.schedules.CosineDecay(1e-2, epochs * batches)
    adam = keras.optimizers.Adam(schedule, global_clipnorm=1.0)
    model.compile(adam, dufp.RateLoss(), jit_compile=not options.tiny)
    model.fit(training, training, BATCH_SIZE, epochs, verbose=2)
    return model(H)


def quantised(bits: int, lloyd_iterations: int) -> dict:
    """What a base station knows if users report the codeword nearest to their exact channel.

    The codebook is random directions of training channels, which Lloyd's algorithm may improve.
    """
    samples = training[:8192].swapaxes(1, 2).reshape(-1, antennas)
    codebook = samples[: 2**bits] / np.linalg.norm(samples[: 2**bits], axis=1, keepdims=True)
    for _ in range(lloyd_iterations):
        nearest = abs(samples @ codebook.conj().T).argmax(1)
        cells = [samples[nearest == index] for index in range(2**bits)]
        codebook = np.linalg.eigh([cell.T @ cell.conj() for cell in cells])[1][..., -1]
    captured = np.mean(abs(samples @ codebook.conj().T).max(1) ** 2)
    estimate = codebook[abs(codebook.conj() @ H).argmax(1)].swapaxes(1, 2) * captured**0.5
    return {"H": estimate, "power": POWER, "error_variance": 1 - captured / antennas}


rates = {}
for bits in (2,) if options.tiny else (2, 4, 6):
    random, lloyd = quantised(bits, 0), quantised(bits, 30)
    beamformers = {
        "Learned, Beamform": learned(bits, with_solver),
        "Lloyd's codebook, beamform": dufp.beamform(**lloyd, effort="fast"),
        "Random codebook, RZF": dufp.baselines.rzf(**random),
        "Lloyd's codebook, RZF": dufp.baselines.rzf(**lloyd),
        "Learned, no solver": learned(bits, without_solver),
    }
    rates[bits] = {name: dufp.wsr(H, V) for name, V in beamformers.items()}

settings = {"antennas": antennas, "users": users, "pilots": pilots, "power": POWER}
settings |= {"channels": len(H), "training_seed": training_seed, "test_seed": test_seed}
report(rates, ("bits", "Bits from each user"), options.out / "learned_feedback", settings)
