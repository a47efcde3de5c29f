"""UI-DUFP written the obvious way: complex `matmul`, and gradients through all draws."""

import keras
import tensorflow as tf
import tensorflow_probability as tfp

POWER, NOISE, ERROR_VARIANCE, GAMMA = 10.0, 1.0, 0.05, 0.05


def abs2(x: tf.Tensor) -> tf.Tensor:
    return tf.math.real(x) ** 2 + tf.math.imag(x) ** 2


def as_complex(x: tf.Tensor) -> tf.Tensor:
    return tf.complex(x, tf.zeros_like(x))


def signal_and_rest(gains: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    received = abs2(gains)
    signal = tf.linalg.diag_part(received)
    return signal, tf.reduce_sum(received, -1) - signal + NOISE


def power_of(V: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(abs2(V), [-2, -1], keepdims=True)


class PlainUIDUFP:
    def __init__(self, step_sizes: tf.Tensor) -> None:
        self.step_sizes = tf.Variable(step_sizes)
        self.optimizer = keras.optimizers.Adam(1e-3)
        self.optimizer.build([self.step_sizes])

    def layers(self, H: tf.Tensor) -> list[tf.Tensor]:
        V = H * as_complex(tf.sqrt(POWER / power_of(H)))
        beamformers = []
        for sizes in tf.unstack(self.step_sizes):
            gains = tf.matmul(H, V, adjoint_a=True)
            signal, rest = signal_and_rest(gains)
            amplitude = tf.sqrt(1 + signal / rest)
            u = tf.linalg.diag_part(gains) * as_complex(amplitude / (signal + rest))
            F = H * u[:, None]
            B = F * as_complex(amplitude)[:, None]
            # The cheaper order of products, as in the library.
            A = tf.matmul(F, F, adjoint_b=True) if H.shape[1] <= 2 * H.shape[2] else None
            for size in tf.unstack(sizes):
                curved = F @ tf.matmul(F, V, adjoint_a=True) if A is None else A @ V
                V += as_complex(2 * size) * (B - curved)
                V *= as_complex(tf.sqrt(POWER / tf.maximum(power_of(V), POWER)))
            beamformers.append(V)
        return beamformers

    def solve(self, H: tf.Tensor) -> tf.Tensor:
        return self.layers(H)[-1]

    def train_step(self, H: tf.Tensor, num_draws: int = 1000) -> tf.Tensor:
        shape = [H.shape[0], num_draws, *H.shape[1:]]
        real, imag = (tf.random.normal(shape, stddev=(ERROR_VARIANCE / 2) ** 0.5) for _ in range(2))
        true = H[:, None] + tf.complex(real, imag)
        with tf.GradientTape() as tape:
            loss = 0.0
            for V in self.layers(H):
                signal, rest = signal_and_rest(tf.matmul(true, V[:, None], adjoint_a=True))
                rates = tf.reduce_sum(tf.math.log1p(signal / rest), -1) / tf.math.log(2.0)
                quantile = tfp.stats.percentile(rates, 100 * GAMMA, -1, interpolation="lower")
                loss -= tf.reduce_mean(quantile)
        self.optimizer.apply(tape.gradient(loss, [self.step_sizes]), [self.step_sizes])
        return loss
