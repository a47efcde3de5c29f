"""Models of how the true channel differs from its estimate."""

from typing import Any

import keras
import numpy as np
import scipy.constants
import scipy.special
import tensorflow as tf

from keras_dufp.algebra import Matrix, constant, eye, family
from keras_dufp.algebra.draws import as_samples, complex_normal, values_of
from keras_dufp.algebra.entrywise import root
from keras_dufp.algebra.samples import over_samples
from keras_dufp.arguments import checks, configs, distributions
from keras_dufp.downlink import errors
from keras_dufp.downlink.drawn import Drawn, of_problem
from keras_dufp.downlink.link import Link

Shape = tuple[int, int, int]

# Up to this many, factoring the covariances themselves is cheap.
_FEW_ANTENNAS = 8


class ErrorModel:
    """The true channel as `centre + spread * sample`. This base has the link's own errors."""

    def sample(self, shape: Shape, seed: tf.Tensor, dtype: tf.DType) -> Matrix:
        """Samples for `shape` = (L, K, draws)."""
        return complex_normal(shape, seed, dtype)

    def centre_and_spread(self, link: Link) -> tuple[Matrix, Matrix]:
        """Both in the rescaled units of `link`."""
        return link.H, errors.spread(link)

    def wsr_draws(
        self, link: Link, V: Matrix, num_draws: int, seed: tf.Tensor, objective: str | None = "sum"
    ) -> tf.Tensor:
        """The objective of V on each draw, `[batch, num_draws]`. A carrier's bands share a draw.

        With no objective, each user's rate, `[batch * K, num_draws]`.
        """
        centre, spread, beams = self._as_drawn(link, link.bands.spread(V))
        samples = self.sample((centre.rows, centre.columns, num_draws), seed, centre.dtype)

        def each_band(objective: str | None, weights: Matrix) -> tf.Tensor:
            inputs = centre, spread, beams, weights, *([link.max_rate] if link.max_rate else [])
            count = 1 if objective else link.users + link.structure.has_common_stream
            return over_samples(Drawn(objective), samples, inputs, count)

        return of_problem(objective, link, V, each_band)

    def _as_drawn(self, link: Link, V: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """The centre, the spread and V, in as few dimensions as pay.

        User k hears its error only through `V^H e_k ~ CN(0, V^H C_k V)`. So the beams can stand
        for the antennas: the channel is then `V^H H`, and the beamformer is the identity.
        """
        C = link.error_covariance
        pays = V.rows > max(V.columns, _FEW_ANTENNAS) and not link.structure.has_common_stream
        if self is not ISOTROPIC or C is None or not pays:
            return *self.centre_and_spread(link), V
        heard = V.adjoint @ link.H
        return heard, family.roots(C, basis=V), 0.0 * heard + eye(V.columns, V.dtype)

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "ErrorModel":
        return cls(**config)


class _AdditiveError(ErrorModel):
    """An error whose samples are in the units of the channel."""

    def centre_and_spread(self, link: Link) -> tuple[Matrix, Matrix]:
        return link.H, link.channel_scale


@keras.saving.register_keras_serializable("keras_dufp")
class CovarianceError(_AdditiveError):
    """Gaussian errors with a covariance for each user: `E[:, k] ~ CN(0, covariance[k])`.

    Args:
        covariance: Hermitian and positive semidefinite, `[K, L, L]`, or `[L, L]` for all users.
    """

    def __init__(self, covariance: Any) -> None:
        checks.check_fixed("covariance", covariance)
        given = np.asarray(checks.as_array("covariance", covariance), complex)
        checks.check_finite("covariance", given)
        if given.ndim not in (2, 3) or given.shape[-1] != given.shape[-2] or given.size == 0:
            raise ValueError(
                f"`covariance` must be [K, L, L] or [L, L]. Received: shape {given.shape}"
            )
        self._covariance = given.reshape(-1, *given.shape[-2:])
        values, vectors = np.linalg.eigh(self._covariance)
        roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]
        mismatch = abs(roots @ roots.conj().swapaxes(1, 2) - self._covariance).max((1, 2))
        if (bad := mismatch > 1e-4 * abs(values).max(-1)).any():
            raise ValueError(
                "`covariance` must be Hermitian and positive semidefinite. Received: matrix "
                f"{bad.argmax()} is off by {mismatch[bad.argmax()]:.3g}"
            )
        self._roots = roots

    def sample(self, shape: Shape, seed: tf.Tensor, dtype: tf.DType) -> Matrix:
        antennas, users, _ = shape
        if self._covariance.shape not in [(count, antennas, antennas) for count in (1, users)]:
            raise ValueError(
                f"`covariance` must fit {antennas} antennas and {users} users. "
                f"Received: shape {self._covariance.shape}"
            )
        white = values_of(super().sample(shape, seed, dtype))
        coloured = tf.constant(self._roots, white.dtype) @ tf.transpose(white)
        return as_samples(tf.transpose(coloured), dtype)

    def get_config(self) -> dict[str, Any]:
        return {"covariance": configs.encode(self._covariance)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> ErrorModel:
        return cls(configs.decode(config["covariance"]))


@keras.saving.register_keras_serializable("keras_dufp")
class MeasuredResiduals(_AdditiveError):
    """Errors resampled, with replacement, from measured values of `H_true - H_estimate`.

    Args:
        residuals: Complex `[n, L, K]`, of which whole matrices are drawn, or `[n, L, 1]`, a pool
            from which each user draws independently.
    """

    def __init__(self, residuals: Any) -> None:
        checks.check_fixed("residuals", residuals)
        given = np.asarray(checks.check_matrices("residuals", residuals, least_rank=3))
        self._residuals = given.reshape(-1, *given.shape[-2:]).copy()

    def sample(self, shape: Shape, seed: tf.Tensor, dtype: tf.DType) -> Matrix:
        antennas, users, num_draws = shape
        count, rows, columns = self._residuals.shape
        if rows != antennas or columns not in (1, users):
            raise ValueError(
                f"`residuals` must fit {antennas} antennas and {users} users. "
                f"Received: shape {self._residuals.shape}"
            )
        picks = tf.random.stateless_uniform(
            [num_draws, users // columns], seed, 0, count, tf.int32, alg="philox"
        )
        chosen = tf.transpose(tf.gather(self._residuals, picks), [0, 2, 1, 3])
        return as_samples(tf.reshape(chosen, [num_draws, antennas, users]), dtype)

    def get_config(self) -> dict[str, Any]:
        return {"residuals": configs.encode(self._residuals)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> ErrorModel:
        return cls(configs.decode(config["residuals"]))


@keras.saving.register_keras_serializable("keras_dufp")
class ChannelAgeing(ErrorModel):
    """An outdated estimate in Clarke's model: `h_true = rho h + sqrt((1 - rho^2) gain) z`.

    Here `z ~ CN(0, I)` and `rho = J0(2 pi speed carrier delay / c)`.

    Args:
        speed: In m/s; one value, or one for each user.
        carrier: The frequency, in Hz.
        delay: From the estimate to the transmission, in s.
        gain: The long-term mean gain per antenna; one value, or one for each user. By default,
            the mean gain per antenna of each user's estimate.

    Attributes:
        correlation: `rho`, with the shape of `speed`.
    """

    def __init__(self, speed: Any, carrier: float, delay: float, gain: Any = None) -> None:
        self._speed = checks.parameter_config("speed", speed)
        self._carrier = checks.check_number("carrier", carrier, least=1)
        self._delay = checks.check_number("delay", delay, least=0)
        self._gain = None if gain is None else checks.parameter_config("gain", gain)
        doppler = np.asarray(self._speed) * self._carrier / scipy.constants.c
        self.correlation = scipy.special.j0(2 * np.pi * doppler * self._delay)

    def centre_and_spread(self, link: Link) -> tuple[Matrix, Matrix]:
        def per_user(name: str, value: Any) -> Matrix:
            checks.check_broadcast(name, np.shape(value), [link.users], "[K]")
            return link.each_stream(constant(np.reshape(value, (1, -1)), link.H.dtype))

        if self._gain is None:
            amplitude = link.each_stream(root(link.gain / (link.H.rows * link.user_antennas)))
        else:
            amplitude = link.channel_scale * per_user("gain", np.sqrt(self._gain))
        kept, renewed = self.correlation, np.sqrt(1 - self.correlation**2)
        return link.H * per_user("speed", kept), amplitude * per_user("speed", renewed)

    def get_config(self) -> dict[str, Any]:
        return {
            "speed": self._speed,
            "carrier": self._carrier,
            "delay": self._delay,
            "gain": self._gain,
        }


@keras.saving.register_keras_serializable("keras_dufp")
class DistributionError(_AdditiveError):
    """What a TensorFlow Probability distribution becomes when given as `error_model`."""

    def __init__(self, distribution: Any) -> None:
        self._distribution = distribution

    def sample(self, shape: Shape, seed: tf.Tensor, dtype: tf.DType) -> Matrix:
        return as_samples(distributions.sample(self._distribution, shape, seed), dtype)

    # Equal for one distribution, so that `robust_wsr` reuses its trace.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, DistributionError) and other._distribution is self._distribution

    def __hash__(self) -> int:
        return id(self._distribution)

    def get_config(self) -> dict[str, Any]:
        return {"distribution": configs.encode(self._distribution)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> ErrorModel:
        return cls(configs.decode(config["distribution"]))


ISOTROPIC = ErrorModel()


def as_error_model(error_model: Any) -> ErrorModel:
    """Resolve an `error_model` argument, or the config of one."""
    if error_model is None:
        return ISOTROPIC
    if isinstance(error_model, dict) and "class_name" in error_model:
        error_model = keras.saving.deserialize_keras_object(error_model)
    if isinstance(error_model, ErrorModel):
        return error_model
    if hasattr(error_model, "sample") and hasattr(error_model, "event_shape"):
        return DistributionError(error_model)
    raise ValueError(
        "`error_model` must be a CovarianceError, ChannelAgeing or MeasuredResiduals, or a "
        f"TensorFlow Probability distribution. Received: error_model={error_model!r:.80}"
    )


def error_model_config(error_model: ErrorModel) -> dict[str, Any] | None:
    return None if error_model is ISOTROPIC else keras.saving.serialize_keras_object(error_model)
