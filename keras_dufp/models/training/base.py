"""What the models share: training on channels alone, and saving."""

from collections.abc import Mapping
from typing import Any

import keras
import tensorflow as tf

from keras_dufp import checks
from keras_dufp.algebra.batches import interleaved
from keras_dufp.channels.error_models import error_model_config
from keras_dufp.downlink import objectives
from keras_dufp.export import export_model
from keras_dufp.layers.uncertainty_injection import UncertaintyInjection
from keras_dufp.losses import QuantileWSRLoss, drawn_for, objective_of
from keras_dufp.metrics import RobustWSR
from keras_dufp.models.driver import Unfolding
from keras_dufp.models.training.checked import CheckedModel


class BeamformingModel(CheckedModel):
    """Subclasses make their layers, call `finish`, and give `unfold`."""

    # Whether one set of weights suits any link parameters, so that an export takes them as inputs.
    serves_any_link = False

    def finish(self, injection: UncertaintyInjection, inject: bool) -> None:
        """`injection` scores the result for the metrics."""
        self.inject, self.injection = bool(inject), injection
        self.jit_compile = self.distribute_strategy.num_replicas_in_sync == 1

    def unfold(self, problem: Mapping[str, Any], training: bool = False) -> Unfolding:
        raise NotImplementedError

    def call(self, inputs: Any, training: bool = False) -> tf.Tensor:
        link, V, _ = self.unfold(self.start.checked_problem(inputs), training)
        return link.beamformer(V)

    def compile(
        self,
        optimizer: Any = "adam",
        loss: Any = None,
        *,
        metrics: Any = None,
        jit_compile: bool | str = "auto",
        **kwargs: Any,
    ) -> None:
        """As in Keras, for all our models. By default: `QuantileWSRLoss()`, `RobustWSR`, XLA."""
        loss = QuantileWSRLoss() if loss is None else loss
        gamma = getattr(loss, "gamma", 0.05)
        if getattr(loss, "statistic", "mean") != "mean":
            checks.quantile_rank(gamma, self.injection.num_draws)
        metrics = list(metrics or [])
        shown = any(getattr(metric, "name", None) == "robust_wsr" for metric in metrics)
        if not shown and gamma * self.injection.num_draws >= 1:
            metrics.insert(0, RobustWSR(gamma))
        if jit_compile == "auto":
            alone = self.distribute_strategy.num_replicas_in_sync == 1
            jit_compile = alone and not kwargs.get("run_eagerly")
        super().compile(optimizer, loss, metrics=metrics, jit_compile=jit_compile, **kwargs)

    def compile_from_config(self, config: dict[str, Any]) -> None:
        options = keras.saving.deserialize_keras_object(config)
        self.compile(**options | {"jit_compile": options["jit_compile"] and "auto"})
        if self.optimizer is not None:
            self.optimizer.build(self.trainable_variables)

    # Under a strategy, Keras builds the loss and the metrics by passing them the model's output.
    def compute_loss(
        self,
        x: Any = None,
        y: Any = None,
        y_pred: Any = None,
        sample_weight: Any = None,
        training: bool = True,
    ) -> tf.Tensor:
        draws = self._as_draws(x, y_pred)
        with drawn_for(self.loss):
            return super().compute_loss(x, tf.zeros_like(draws), draws, sample_weight, training)

    def compute_metrics(self, x: Any, y: Any, y_pred: Any, sample_weight: Any = None) -> Any:
        draws = self._as_draws(x, y_pred)
        return super().compute_metrics(x, tf.zeros_like(draws), draws, sample_weight)

    def _as_draws(self, inputs: Any, y_pred: tf.Tensor) -> tf.Tensor:
        if not y_pred.dtype.is_complex:
            return y_pred
        return self.injection(self.start(inputs) | {"beamformer": y_pred})["wsr_draws"]

    @tf.autograph.experimental.do_not_convert
    def train_step(self, data: Any) -> dict[str, tf.Tensor]:
        return self._step(data, training=True)

    @tf.autograph.experimental.do_not_convert
    def test_step(self, data: Any) -> dict[str, tf.Tensor]:
        return self._step(data, training=False)

    def _step(self, data: Any, training: bool) -> dict[str, tf.Tensor]:
        inputs, _, sample_weight = keras.utils.unpack_x_y_sample_weight(data)
        problem = self.start.checked_problem(inputs, least_rank=3)
        self._note_size(problem["channel"])
        variables = self.trainable_weights if training else []
        seeds = {x.name: x.next_seed(training) for x in self.injections()}

        def measure(problem: Any, seeds: dict[str, tf.Tensor], sample_weight: Any) -> tuple:
            with tf.GradientTape(watch_accessed_variables=training) as tape:
                loss, last = self._loss(problem, seeds, sample_weight, training)
                scaled = self.optimizer.scale_loss(loss) if training else loss
            return loss, last, tape.gradient(scaled, variables) if variables else []

        replicas = tf.distribute.get_strategy().num_replicas_in_sync
        if replicas > 1 and not self.run_eagerly:
            # XLA cannot take the exchange of gradients, but it can take all that comes before.
            measure = tf.function(measure, jit_compile=True, autograph=False)
        loss, last, gradients = measure(problem, seeds, sample_weight)
        if variables:
            self.optimizer.apply(gradients, variables)
        tracker = next(metric for metric in self.metrics if metric.name == "loss")
        tracker.update_state(loss * replicas, tf.shape(last)[0])
        return self.compute_metrics(inputs, None, last, sample_weight)

    def injections(self) -> list[UncertaintyInjection]:
        return [self.injection]

    def _loss(
        self, problem: Any, seeds: dict[str, tf.Tensor], sample_weight: Any, training: bool
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The sum over the injections (eq. 19), and the result's draws, `[n, rest, B]`."""
        link, result, scored = self.unfold(problem, training)
        count, objective = tf.shape(problem["channel"])[0], objective_of(self.loss)
        # Each `compute_loss` includes the layers' own losses, which must count once.
        own = sum(map(tf.reduce_sum, self.losses)) / self.distribute_strategy.num_replicas_in_sync
        total, last = own, None
        # Injections that are alike share their draws, and one call scores all their iterates.
        alike = {x.kind: x for x in (*self.injections(), self.injection)}
        for kind, injection in alike.items():
            iterates = [V for x, V in scored if x.kind == kind]
            shape = [count, -1, injection.num_draws]
            if self.inject:
                together = interleaved(
                    [(link, V) for V in iterates], tf.reduce_prod(link.score_shape)
                )
                draws = injection.score(*together, seeds[injection.name], objective)
                if injection is self.injection and iterates[-1] is result and objective == "sum":
                    last = tf.reshape(draws, [-1, len(iterates), shape[-1]])[:, -1]
            else:
                nominal = [objectives.exact(objective, link, V) for V in iterates]
                draws = tf.tile(tf.stack(nominal, 1), [1, 1, shape[-1]])
            mean = self.compute_loss(
                problem, None, tf.reshape(draws, shape), sample_weight, training
            )
            total += (mean - own) * len(iterates)
        last = (
            self.injection.score(link, result, seeds[self.injection.name]) if last is None else last
        )
        return total, tf.reshape(last, [count, -1, self.injection.num_draws])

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
            problem = self.start.problem(input_signature[0])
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
        return shared | self.arguments() | ({"size": list(self.size)} if self.size else {})

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Any:
        model = cls(**{name: value for name, value in config.items() if name != "size"})
        model.build(config.get("size"))
        return model
