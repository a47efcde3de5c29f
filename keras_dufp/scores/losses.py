"""The loss on drawn weighted sum rates."""

from typing import Any

import keras
import tensorflow as tf

from keras_dufp.algebra.forks import refuse_fork
from keras_dufp.algebra.order import mean_of_ranks
from keras_dufp.arguments import checks, objectives
from keras_dufp.arguments.objectives import check_objective
from keras_dufp.scores.reduction import FunctionLoss, SampleLoss, averaged

STATISTICS = ("quantile", "cvar", "mean")


@keras.saving.register_keras_serializable("keras_dufp")
class QuantileWSRLoss(SampleLoss):
    """Minus the robust WSR: the `ceil(gamma B)`-th smallest of B drawn rates (eq. 19).

    `y_pred` is `[n, ..., B]`, as `UncertaintyInjection` gives it, and `y_true` is ignored.

    Args:
        gamma: The outage probability, between 0 and 1.
        statistic: `"quantile"`; `"cvar"`, the mean of the rates up to the quantile; or `"mean"`.
        window: How many ranks on each side of the quantile to average with it. A window gives
            calmer gradients; without one, a step is several times faster.
        relative: Whether to divide each channel's gradient by its own rate, so that channels
            of high SNR do not outweigh the rest. The loss is then `-log(rate + 0.01)`.
        objective: What is drawn, as for `beamform`; by default the model's own objective. It needs
            the users' own rates, so it works in the `compile` of our models, or as the `loss` of an
            injection. There the model's floors add a penalty, and `"least_power"` is drawn as minus
            the logarithm of the power.
    """

    def __init__(
        self,
        gamma: float = 0.05,
        statistic: str = "quantile",
        window: int = 0,
        relative: bool = False,
        name: str = "quantile_wsr_loss",
        *,
        objective: Any = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(name=name, **kwargs)
        if statistic not in STATISTICS:
            raise ValueError(
                f"`statistic` must be one of {STATISTICS}. Received: statistic={statistic!r}"
            )
        self.gamma = checks.check_gamma(gamma)
        self.statistic = statistic
        self.window = checks.check_count("window", window, least=0)
        self.relative = bool(relative)
        self.objective = None if objective is None else check_objective("objective", objective)
        if relative and objective in ("proportional_fair", "least_power"):
            raise ValueError(f"`relative` does not go with {objective!r}, which already is.")

    @tf.autograph.experimental.do_not_convert
    def __call__(self, y_true: Any, y_pred: Any, sample_weight: Any = None) -> tf.Tensor:
        check_draws(y_pred)
        if self.objective not in (None, "sum"):
            raise ValueError(
                f"A loss with objective={self.objective!r} cannot work on drawn sum rates. Give it "
                "to `UncertaintyInjection(loss=...)`, or stack the layers in `Unfolded`."
            )
        return on_own_draws(self, y_pred, sample_weight)

    def call(self, y_true: Any, y_pred: tf.Tensor) -> tf.Tensor:
        return averaged(self.of_each(y_pred), self.kept_axes)

    def of_each(self, draws: tf.Tensor) -> tf.Tensor:
        rate = self._summarise(tf.cast(draws, self.dtype))
        return -(tf.math.log(rate + 0.01) if self.relative else rate)

    def _summarise(self, draws: tf.Tensor) -> tf.Tensor:
        if self.statistic == "mean":
            return tf.reduce_mean(draws, -1)
        num_draws = draws.shape[-1]
        rank = checks.quantile_rank(self.gamma, num_draws)
        if self.statistic == "cvar":
            return mean_of_ranks(draws, 1, rank)
        window = min(self.window, rank - 1, num_draws - rank)
        return mean_of_ranks(draws, rank - window, rank + window)

    def get_config(self) -> dict[str, Any]:
        own = ("gamma", "statistic", "window", "relative", "dtype")
        named = {"objective": objectives.config(self.objective)}
        return super().get_config() | {name: getattr(self, name) for name in own} | named


def objective_of(loss: Any) -> Any:
    """None stands for the model's own."""
    return loss.objective if isinstance(loss, QuantileWSRLoss) else None


def on_own_draws(loss: Any, draws: tf.Tensor, sample_weight: Any = None) -> tf.Tensor:
    """Any Keras loss, on draws of the objective that it names."""
    if isinstance(loss, QuantileWSRLoss):
        return loss.reduced(tf.zeros((), loss.dtype), draws, sample_weight)
    loss = (
        loss if isinstance(loss, keras.losses.Loss) else FunctionLoss(loss, dtype=draws.dtype.name)
    )
    return loss(tf.zeros_like(draws), draws, sample_weight)


def check_draws(y_pred: Any) -> None:
    refuse_fork()
    if isinstance(y_pred, dict) or keras.ops.dtype(y_pred).startswith("complex"):
        raise ValueError(
            "`y_pred` must be drawn rates: end the model with `UncertaintyInjection()` and "
            "`Readout('wsr_draws')`. Received: a state or beamformers"
        )
