"""The robust WSR as a Keras metric."""

from typing import Any

import keras
import tensorflow as tf

from keras_dufp.algebra.order import order_statistic
from keras_dufp.arguments import checks
from keras_dufp.scores.losses import check_draws
from keras_dufp.scores.reduction import averaged, weighted


@keras.saving.register_keras_serializable("keras_dufp")
class RobustWSR(keras.metrics.Mean):
    """The mean over channels of the robust WSR, in bit/s/Hz.

    `y_pred` is `[n, ..., B]`, as `UncertaintyInjection` gives it, and `y_true` is ignored.

    Args:
        gamma: The outage probability, between 0 and 1.
    """

    def __init__(
        self, gamma: float = 0.05, name: str = "robust_wsr", dtype: str | None = None
    ) -> None:
        super().__init__(name=name, dtype=dtype)
        self.gamma = checks.check_gamma(gamma)
        # Callbacks such as EarlyStopping read this to learn that more is better.
        self._direction = "up"

    @tf.autograph.experimental.do_not_convert
    def update_state(self, y_true: Any, y_pred: Any, sample_weight: Any = None) -> None:
        check_draws(y_pred)
        draws = tf.cast(y_pred, self.dtype)
        rates = order_statistic(draws, checks.quantile_rank(self.gamma, draws.shape[-1]))
        values, weights, mask = weighted(
            lambda axes: averaged(rates, axes), (y_pred,), sample_weight
        )
        if mask is not None:
            weights = tf.cast(mask, values.dtype) * (1 if weights is None else weights)
        flat = (x if x is None else tf.reshape(x, [-1]) for x in (values, weights))
        super().update_state(*flat)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"gamma": self.gamma}
