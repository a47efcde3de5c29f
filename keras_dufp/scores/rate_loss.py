"""The loss of beamformers on the true channel."""

from collections.abc import Mapping
from typing import Any, Self

import keras
import tensorflow as tf

from keras_dufp import migrations
from keras_dufp.arguments import checks, link_keywords, problems
from keras_dufp.arguments.keywords import EXACT, merged, without_errors
from keras_dufp.channels.error_models import ISOTROPIC, as_error_model, error_model_config
from keras_dufp.downlink import drawn
from keras_dufp.downlink.parameters import ERRORS, Keywords
from keras_dufp.scores import goals
from keras_dufp.scores.losses import QuantileWSRLoss
from keras_dufp.scores.problems import link_and_beamformer, scored_problem
from keras_dufp.scores.reduction import SampleLoss, averaged


@keras.saving.register_keras_serializable("keras_dufp")
class RateLoss(SampleLoss):
    """Minus the objective of the beamformers `y_pred` on the true channels `y_true`.

    Both are complex `[n, ..., L, K N]`. By default it is minus `wsr`. Given an error, it draws
    channels about `y_true`, and is minus their quantile, as in `robust_wsr`. The draws follow from
    `seed` and the batch's first channel, so each batch has its own, and `evaluate` repeats itself.

    In the `compile` of our models, link keywords that are left out are the model's, but for the
    errors. Without labels, those models take their input as the true channel.

    Args:
        noise, weights: As for `wsr`.
        objective: As for `beamform`. Floors add a penalty, and for `"least_power"` the loss is the
            logarithm of the power.
        error_variance, error_model, gamma, num_draws, seed: As for `robust_wsr`, but with no error
            by default.
        statistic, window, relative: As for `QuantileWSRLoss`.
        **kwargs: The other link keywords of `beamform`, and those of a Keras loss. Limits change
            no rate, so one dict of keywords serves both `Beamform` and this loss.
    """

    def __init__(
        self,
        noise: Any = None,
        weights: Any = None,
        *,
        objective: Any = None,
        error_variance: Any = None,
        error_model: Any = None,
        gamma: float = 0.05,
        num_draws: int = 1000,
        seed: int = 0,
        statistic: str = "quantile",
        window: int = 0,
        relative: bool = False,
        name: str = "rate_loss",
        **kwargs: Any,
    ) -> None:
        given = {"noise": noise, "weights": weights, "error_variance": error_variance}
        given |= {"objective": objective}
        self._keywords = link_keywords.fixed(given | link_keywords.take(kwargs))
        super().__init__(name=name, **kwargs)
        self.error_model = as_error_model(error_model)
        self.num_draws = checks.check_count("num_draws", num_draws)
        self.seed = checks.check_seed(seed)
        errors = [x for name, x in self._keywords.items() if name in ERRORS]
        self.has_errors = self.error_model is not ISOTROPIC or any(x.any() for x in errors)
        if self.error_model is not ISOTROPIC and "error_covariance" in self._keywords:
            raise ValueError("Give `error_model` or `error_covariance`, not both.")
        # Half precision holds neither the gains nor the noise.
        dtype = "float64" if self.dtype == "float64" else "float32"
        named = objective if isinstance(objective, str) else None
        options: dict[str, Any] = {"objective": named, "dtype": dtype}
        self._of_draws = QuantileWSRLoss(gamma, statistic, window, relative, **options)
        self._of_value = QuantileWSRLoss(gamma, "mean", 0, relative, **options)
        if self.has_errors and statistic != "mean":
            checks.quantile_rank(gamma, self.num_draws)

    @tf.autograph.experimental.do_not_convert
    def __call__(self, y_true: Any, y_pred: Any, sample_weight: Any = None) -> tf.Tensor:
        return self.reduced(y_true, y_pred, sample_weight)

    def within(self, link: Keywords) -> Self:
        """This loss, with a model's link for the keywords that it was not made with."""
        return self.changed(_keywords=merged(without_errors(link), self._keywords))

    def call(self, y_true: Any, y_pred: Any) -> tf.Tensor:
        loss = self._of_draws if self.has_errors else self._of_value
        return averaged(loss.of_each(self._values(self._problem(y_true, y_pred))), self.kept_axes)

    def _problem(self, H: Any, V: Any) -> dict[str, Any]:
        if isinstance(V, Mapping) or not tf.as_dtype(checks.as_array("V", V).dtype).is_complex:
            raise ValueError(
                "RateLoss needs complex beamformers as `y_pred`: end the model with `Beamform()`, "
                "`Readout('beamformer')` or `ToComplex()`. Received: a state or real values"
            )
        if H is None:
            raise ValueError("RateLoss needs the true channels as labels: `fit(inputs, H)`.")
        # The scores take one carrier alone, and would read a batch of channels as that.
        problems.check_bands(checks.as_array("H", H), self._keywords, least_rank=3)
        problem = scored_problem(H, V, merged(EXACT, self._keywords), keeps_goal=True)
        return problem | {"beamformer": tf.convert_to_tensor(problem["beamformer"])}

    def _values(self, problem: dict[str, Any]) -> tf.Tensor:
        """The objective on each drawn channel, or on the true one alone, `[..., draws]`."""
        link, V = link_and_beamformer(problem, self._of_draws.dtype)
        count, seed = self.num_draws, tf.stack([self.seed, _digest(problem["channel"])])

        def draw(objective: str | None) -> tf.Tensor:
            if not self.has_errors:
                return drawn.exact(objective, link, V)
            return self.error_model.wsr_draws(link, V, count, seed, objective)

        draws = goals.training_draws(link, V, draw, self._of_draws.gamma)
        return tf.reshape(draws, tf.concat([link.score_shape, draws.shape[-1:]], 0))

    def get_config(self) -> dict[str, Any]:
        shared = ("gamma", "statistic", "window", "relative")
        own = {name: getattr(self._of_draws, name) for name in shared}
        own |= {"error_model": error_model_config(self.error_model), "dtype": self.dtype}
        own |= {"num_draws": self.num_draws, "seed": self.seed}
        return super().get_config() | link_keywords.config(self._keywords) | own

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**migrations.link_config(config))


def _digest(channels: Any) -> tf.Tensor:
    """A number from the first channel. A loss can keep no generator, and knows of no training."""
    first = tf.cast(tf.stop_gradient(tf.convert_to_tensor(channels)[:1]), tf.complex64)
    return tf.reduce_sum(tf.bitcast(tf.stack([tf.math.real(first), tf.math.imag(first)]), tf.int32))
