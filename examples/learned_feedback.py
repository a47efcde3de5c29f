"""Learn the pilots, each user's few bits of feedback and their decoder, through the solver."""

import support.quiet  # noqa: F401

# isort: split
import keras
import numpy as np
import tensorflow as tf
from keras import layers

import keras_dufp as dufp
from support.curves import report
from support.options import parse_options

ANTENNAS, USERS, PILOTS, POWER, SPREAD = 8, 2, 4, 10.0, 5.0

options = parse_options(__doc__)
batches = {"full": 3000, "quick": 600, "tiny": 2}[options.scale]
seed, test_seed = options.settings.training_seed, options.settings.test_seed
keras.utils.set_random_seed(seed)
rng = np.random.default_rng(seed).spawn(1)[0]
training = dufp.channels.correlated(64 * batches, ANTENNAS, USERS, SPREAD, seed=rng)
H = dufp.channels.correlated(
    options.settings.test_channels, ANTENNAS, USERS, SPREAD, seed=test_seed
)


class Pilots(layers.Layer):
    """What each user receives of the pilots, `[n, K, pilots]`, before noise."""

    def build(self, shape: tuple) -> None:
        self.parts = self.add_weight(shape=(ANTENNAS, PILOTS, 2), initializer="random_normal")

    def call(self, H: tf.Tensor) -> tf.Tensor:
        parts = POWER**0.5 * tf.math.l2_normalize(self.parts, [0, 2])
        return tf.linalg.adjoint(H) @ tf.complex(parts[..., 0], parts[..., 1])


def to_bits(x: tf.Tensor) -> tf.Tensor:
    """+1 or -1, with the gradient of tanh."""
    return tf.tanh(x) + tf.stop_gradient(tf.where(x > 0, 1.0, -1.0) - tf.tanh(x))


def learned(bits: int) -> tf.Tensor:
    user = [
        Pilots(),
        dufp.ToReal(),
        layers.GaussianNoise(0.5**0.5),
        layers.Reshape((USERS, 2 * PILOTS)),
        layers.Dense(64, keras.ops.square, use_bias=False),  # The channel's phase says nothing.
        layers.LayerNormalization(),
        layers.Dense(64, "relu"),
        layers.Dense(bits, to_bits),
    ]
    base_station = [
        layers.Dense(128, "relu"),
        layers.Dense(2 * ANTENNAS),
        layers.Reshape((USERS, ANTENNAS, 2)),
        layers.Permute((2, 1, 3)),
        dufp.ToComplex(),
        dufp.Beamform(POWER, effort="fast"),
    ]
    model = keras.Sequential([keras.Input(H.shape[1:], dtype="complex64"), *user, *base_station])
    rate = keras.optimizers.schedules.CosineDecay(1e-2, batches)
    optimizer = keras.optimizers.Adam(rate, global_clipnorm=1.0)
    model.compile(optimizer, dufp.RateLoss(), jit_compile=not options.tiny)
    model.fit(training, training, batch_size=64, verbose=0)
    return model(H, training=True)  # Keras adds the noise only in training.


def quantised(codebooks: np.ndarray) -> np.ndarray:
    """Error-aware RZF on each user's nearest codeword, from `[n, L, K, codewords]`.

    In the baseline's favour, users know their channels exactly and report their gains for free.
    """
    codebooks = codebooks / np.linalg.norm(codebooks, axis=1, keepdims=True)
    matches = abs(np.einsum("nlk,nlkc->nkc", H.conj(), codebooks)) ** 2
    nearest = np.take_along_axis(codebooks, matches.argmax(-1)[:, None, :, None], -1)[..., 0]
    kept, gain = matches.max(-1), np.sum(abs(H) ** 2, 1)
    error_variance = np.maximum(gain - kept, 0) / (ANTENNAS - 1)
    return dufp.baselines.rzf(nearest * kept[:, None] ** 0.5, POWER, 1.0, error_variance)


rates = {}
for bits in (2,) if options.tiny else (2, 4, 6):
    size, shape = (len(H), ANTENNAS, USERS * 2**bits), (*H.shape, 2**bits)
    beamformers = {
        "Learned": learned(bits),
        "RVQ, codewords like the channels": quantised(
            dufp.channels.correlated(*size, SPREAD, seed=rng).reshape(shape)
        ),
        "RVQ, isotropic codewords": quantised(dufp.channels.rayleigh(*size, rng).reshape(shape)),
    }
    rates[bits] = {name: dufp.wsr(H, np.asarray(V)) for name, V in beamformers.items()}

settings = {"antennas": ANTENNAS, "users": USERS, "pilots": PILOTS, "power": POWER}
settings |= {"batches": batches, "channels": len(H), "seed": seed, "test_seed": test_seed}
report(options.out / "learned_feedback", rates, "bits", "Bits of feedback from each user", settings)
