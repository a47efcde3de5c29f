"""What the models share: training on channels alone, and saving."""

from dataclasses import dataclass
from typing import Any

import keras
import tensorflow as tf

from keras_dufp import migrations
from keras_dufp.arguments import checks, link_keywords, problems
from keras_dufp.arguments.keywords import merged
from keras_dufp.channels.error_models import error_model_config
from keras_dufp.downlink.parameters import Keywords, has_floors
from keras_dufp.export import export_model
from keras_dufp.layers.origin import Origin, noted, origin_of
from keras_dufp.layers.uncertainty_injection import UncertaintyInjection
from keras_dufp.models.driver import Unfolding, layers_in
from keras_dufp.models.training import labels, terms
from keras_dufp.models.training.checked import CheckedModel
from keras_dufp.scores import goals
from keras_dufp.scores.losses import QuantileWSRLoss, objective_of, on_own_draws
from keras_dufp.scores.metrics import RobustWSR
from keras_dufp.scores.rate_loss import RateLoss


@dataclass
class _Run(Origin):
    """One call of a model. `source` is the model and the tensors that it got."""

    unfolding: Unfolding
    source: list[Any]
    # The result's drawn rates, if the loss has made them.
    draws: tf.Tensor | None = None


class BeamformingModel(CheckedModel):
    """Subclasses make their layers, call `finish`, and give `unfold`."""

    # Whether one set of weights suits any link parameters, so that an export takes them as inputs.
    serves_any_link = False

    def finish(self, injection: UncertaintyInjection, inject: bool) -> None:
        """`injection` scores the result for the metrics."""
        self.inject, self.injection = bool(inject), injection
        self.goal_metrics = terms.goal_metrics(self.start.link())
        # Keras does not pass the constructor's `trainable` on to the layers.
        for layer in () if self.trainable else self.layers:
            layer.trainable = False
        self.jit_compile = self.distribute_strategy.num_replicas_in_sync == 1

    def unfold(self, problem: Keywords) -> Unfolding:
        raise NotImplementedError

    @property
    def has_own_call(self) -> bool:
        return type(self).call is not BeamformingModel.call

    def injections(self) -> list[UncertaintyInjection]:
        return [self.injection]

    @tf.autograph.experimental.do_not_convert
    def __call__(self, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        V = super().__call__(inputs, *args, **kwargs)
        # A subclass's `call` may have changed the beams, and an export must still find the floors.
        is_new = tf.is_tensor(V) and V.dtype.is_complex and origin_of(V) is None
        return noted(V, self._run(inputs, V)) if is_new and has_floors(self.start.link()) else V

    def call(self, inputs: Any, training: bool = False) -> tf.Tensor:
        link, V, _ = unfolding = self.unfold(self.problem(inputs))
        return noted(link.beamformer(V), _Run(link, unfolding, [self, *tf.nest.flatten(inputs)]))

    def _run(self, inputs: Any, V: tf.Tensor) -> _Run:
        """The call that gave V; or else a new one, with V in place of its result."""
        run, source = origin_of(V), [self, *tf.nest.flatten(inputs)]
        if isinstance(run, _Run) and list(map(id, run.source)) == list(map(id, source)):
            return run
        link, _, scored = self.unfold(self.problem(inputs))
        last = link.rescaled(V)
        return _Run(link, Unfolding(link, last, [*scored[:-1], (scored[-1][0], last)]), source)

    def compile(
        self,
        optimizer: Any = "adam",
        loss: Any = None,
        *,
        metrics: Any = None,
        jit_compile: bool | str = "auto",
        **kwargs: Any,
    ) -> None:
        """As in Keras, for all our models. By default: `QuantileWSRLoss()`, `RobustWSR`, XLA.

        That loss is for the model's own objective and floors. A model that has any also reports
        `objective`, `power` and `floors_met`, the share of its floors that it meets.

        With `RateLoss`, the loss and the metrics get the true channels and the beamformers in
        place of drawn rates, and there is no metric by default.
        """
        loss, metrics = QuantileWSRLoss() if loss is None else loss, list(metrics or [])
        if not isinstance(loss, RateLoss):
            metrics = self._with_robust_wsr(loss, metrics)
        elif loss.has_errors and not self.inject:
            raise ValueError("A model with inject=False draws no errors, but this RateLoss does.")
        (self._loss_weight,) = tf.nest.flatten(kwargs.get("loss_weights") or 1.0)
        if jit_compile == "auto":
            alone = self.distribute_strategy.num_replicas_in_sync == 1
            jit_compile = alone and not kwargs.get("run_eagerly")
        super().compile(optimizer, loss, metrics=metrics, jit_compile=jit_compile, **kwargs)

    def _with_robust_wsr(self, loss: Any, metrics: list) -> list:
        gamma = getattr(loss, "gamma", 0.05)
        if getattr(loss, "statistic", "mean") != "mean":
            checks.quantile_rank(gamma, self.injection.num_draws)
        shown = any(getattr(metric, "name", None) == "robust_wsr" for metric in metrics)
        is_added = not shown and gamma * self.injection.num_draws >= 1
        return [RobustWSR(gamma), *metrics] if is_added else metrics

    def compile_from_config(self, config: dict[str, Any]) -> None:
        options = keras.saving.deserialize_keras_object(config)
        self.compile(**options | {"jit_compile": options["jit_compile"] and "auto"})
        if self.optimizer is not None:
            self.optimizer.build(self.trainable_variables)

    @property
    def metrics(self) -> list[keras.metrics.Metric]:
        """Those of the goal need drawn rates."""
        has_draws = not isinstance(getattr(self, "loss", None), RateLoss)
        return [x for x in super().metrics if has_draws or not isinstance(x, terms.GoalMetric)]

    @tf.autograph.experimental.do_not_convert
    def compute_loss(
        self,
        x: Any = None,
        y: Any = None,
        y_pred: Any = None,
        sample_weight: Any = None,
        training: bool = True,
    ) -> tf.Tensor:
        """The sum over the injections (eq. 19), and the layers' own losses."""
        problems.check_bands(link_keywords.as_dict(x)["channel"], self.start.link(), least_rank=3)
        own = sum(map(tf.reduce_sum, self.losses)) / self.distribute_strategy.num_replicas_in_sync
        run = self._run(x, y_pred)
        if isinstance(self.loss, RateLoss):
            given = merged(self.start.link(), link_keywords.as_dict(x))
            loss = self.loss.within({name: given[name] for name in given if name != "channel"})
            y = y if labels.are_given(y) else terms.scored_channel(run.unfolding)
            parts = [
                loss(y, run.link.beamformer(V), sample_weight) for _, V in run.unfolding.scored
            ]
        else:
            parts = [
                on_own_draws(keras.losses.get(self.loss), x.values, sample_weight) * len(x.iterates)
                for x in self._draws(run, training)
            ]
        return sum(parts) * self._loss_weight + own

    def _draws(self, run: _Run, training: bool) -> list[terms.Draws]:
        link = goals.aimed(run.link, objective_of(self.loss))
        seeds = {x: x.next_seed(training) if self.inject else None for x in self.injections()}
        found = terms.on_draws(run.unfolding._replace(link=link), seeds, self._gamma)
        is_wsr = self.inject and link.goal.objective == "sum" and not link.has_floors
        for draws in found if is_wsr else ():
            is_result = draws.iterates[-1] is run.unfolding.V
            if is_result and draws.injection.kind == self.injection.kind:
                run.draws = draws.values[..., -1:, :]
        return found

    @property
    def _gamma(self) -> float:
        return getattr(self.loss, "gamma", 0.05)

    @tf.autograph.experimental.do_not_convert
    def compute_metrics(self, x: Any, y: Any, y_pred: Any, sample_weight: Any = None) -> Any:
        return self._logs(x, self._measures(x, y, y_pred), sample_weight)

    def _measures(self, x: Any, y: Any, V: tf.Tensor) -> tuple:
        """The arguments of the metrics of `compile`, and the values of `goal_metrics`."""
        if isinstance(self.loss, RateLoss):
            return y if labels.are_given(y) else terms.scored_channel(self._run(x, V).unfolding), V
        run, seed = self._run(x, V), self.injection.next_seed(False)
        link, result, _ = run.unfolding
        draws, values = run.draws, []
        if draws is None:
            draws = terms.shaped(link, self.injection.score(link, result, seed), 1)
        if self.goal_metrics:
            rates = self.injection.score(link, result, seed, None)
            values = terms.goal_values(link, result, rates, self._gamma)
        return tf.zeros_like(draws), draws, *values

    def _logs(self, x: Any, measures: tuple, sample_weight: Any) -> dict[str, tf.Tensor]:
        for metric, value in zip(self.goal_metrics, measures[2:], strict=False):
            metric.update_state(value)
        return super().compute_metrics(x, *measures[:2], sample_weight)

    @tf.autograph.experimental.do_not_convert
    def train_step(self, data: Any) -> dict[str, tf.Tensor]:
        replicas = tf.distribute.get_strategy().num_replicas_in_sync
        if replicas == 1 or self.run_eagerly:
            return super().train_step(data)

        # XLA cannot take the exchange of gradients, but it can take all that comes before.
        @tf.function(jit_compile=True, autograph=False)
        def measure(x: Any, y: Any, sample_weight: Any) -> tuple:
            with tf.GradientTape() as tape:
                V = self(x, training=True)
                loss = self.compute_loss(x, y, V, sample_weight)
                scaled = self.optimizer.scale_loss(loss)
            return loss, self._measures(x, y, V), tape.gradient(scaled, self.trainable_weights)

        x, y, sample_weight = keras.utils.unpack_x_y_sample_weight(data)
        loss, measures, gradients = measure(x, y, sample_weight)
        self.optimizer.apply(gradients, self.trainable_weights)
        tracker = next(metric for metric in self.metrics if metric.name == "loss")
        tracker.update_state(loss * replicas, tf.shape(measures[1])[0])
        return self._logs(x, measures, sample_weight)

    def export(
        self,
        filepath: Any,
        format: str = "tf_saved_model",
        verbose: bool | None = None,
        input_signature: Any = None,
        **kwargs: Any,
    ) -> None:
        """`export_model`, for all our models. As in Keras, it replaces an earlier export."""
        if input_signature is not None:
            problem = self.start.keywords(input_signature[0])
            antennas, columns = problem["channel"].shape[-2:]
            users = columns and columns // problem.get("user_antennas", 1)
            kwargs |= {"antennas": antennas, "users": users}
        format = "saved_model" if format == "tf_saved_model" else format
        export_model(self, filepath, format, **{"overwrite": True} | kwargs)

    def arguments(self) -> dict[str, Any]:
        """Those of the subclass's constructor."""
        raise NotImplementedError

    def link_arguments(self) -> dict[str, Any]:
        return self.start.link_config() | {
            "num_draws": self.injection.num_draws,
            "error_model": error_model_config(self.injection.error_model),
            "seed": self.injection.seed,
        }

    def get_config(self) -> dict[str, Any]:
        shared = {name: getattr(self, name) for name in ("name", "trainable", "dtype", "inject")}
        # Layers that were frozen or thawed on their own.
        unlike = [layer.name for layer in layers_in(self) if layer.trainable != self.trainable]
        noted = {"size": self.size and list(self.size), "unlike_trainable": unlike}
        return shared | self.arguments() | {name: x for name, x in noted.items() if x}

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Any:
        config = dict(config if "layers" in config else migrations.link_config(config))
        size, unlike = config.pop("size", None), config.pop("unlike_trainable", None)
        model = cls(**config)
        model.build(size)
        for layer in layers_in(model) if unlike else ():
            if layer.trainable != (wanted := model.trainable != (layer.name in unlike)):
                layer.trainable = wanted
        return model


def is_unfolded(model: keras.Model) -> bool:
    """Whether it is one of ours, and its result is that of its `unfold`."""
    return isinstance(model, BeamformingModel) and not model.has_own_call
