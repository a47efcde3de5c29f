"""What the models share: training on channels alone, and saving."""

from typing import Any

import keras
import tensorflow as tf

from keras_dufp import checks
from keras_dufp.channels.error_models import error_model_config
from keras_dufp.layers.uncertainty_injection import UncertaintyInjection
from keras_dufp.losses import QuantileWSRLoss
from keras_dufp.metrics import RobustWSR
from keras_dufp.models.checked import CheckedModel
from keras_dufp.ops import packed, rates
from keras_dufp.ops.link import Link, link_of


class BeamformingModel(CheckedModel):
    """Subclasses make their layers, call `finish`, and give `unfold`."""

    def finish(self, num_draws: int, error_model: Any, inject: bool, seed: int | None) -> None:
        self.inject = bool(inject)
        self.injection = UncertaintyInjection(
            num_draws, error_model, seed=seed, name="injection", dtype=self.dtype
        )
        self.jit_compile = self.distribute_strategy.num_replicas_in_sync == 1

    def unfold(self, link: Link) -> list[Link]:
        """The iterates that the loss is summed over. The last is the result."""
        raise NotImplementedError

    def iterates(self, inputs: Any) -> list[Link]:
        return self.unfold(link_of(self.start.problem(inputs), dtype=self.dtype))

    def call(self, inputs: Any) -> tf.Tensor:
        problem = self.start.checked_problem(inputs)
        return self.iterates(problem)[-1].physical_beamformer(tf.shape(problem["channel"])[:-2])

    def compile(
        self,
        optimizer: Any = "adam",
        loss: Any = None,
        *,
        metrics: Any = None,
        jit_compile: bool | str = "auto",
        **kwargs: Any,
    ) -> None:
        """As in Keras, for all three models. By default: `QuantileWSRLoss()`, `RobustWSR`, XLA."""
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
        seed = self.injection.next_seed(training)
        variables = self.trainable_weights if training else []

        def measure(problem: Any, seed: tf.Tensor, sample_weight: Any) -> tuple:
            with tf.GradientTape(watch_accessed_variables=training) as tape:
                iterates = self.iterates(problem)
                draws, last = self._draws(iterates, tf.shape(problem["channel"])[0], seed)
                loss = self.compute_loss(problem, None, draws, sample_weight, training)
                # The loss averages over the iterates, and eq. 19 sums.
                loss *= len(iterates)
                scaled = self.optimizer.scale_loss(loss) if training else loss
            return loss, last, tape.gradient(scaled, variables) if variables else []

        replicas = tf.distribute.get_strategy().num_replicas_in_sync
        if replicas > 1 and not self.run_eagerly:
            # XLA cannot take the exchange of gradients, but it can take all that comes before.
            measure = tf.function(measure, jit_compile=True, autograph=False)
        loss, last, gradients = measure(problem, seed, sample_weight)
        if variables:
            self.optimizer.apply(gradients, variables)
        tracker = next(metric for metric in self.metrics if metric.name == "loss")
        tracker.update_state(loss * replicas, tf.shape(last)[0])
        return self.compute_metrics(inputs, None, last, sample_weight)

    def _draws(
        self, iterates: list[Link], count: tf.Tensor, seed: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Rates `[count, rest, B]`: for the loss, of all iterates; for metrics, of the last."""
        shape = [count, -1, self.injection.num_draws]
        if self.inject:
            draws = self.injection.score(_interleave(iterates), seed)
            last = tf.reshape(draws, [-1, len(iterates), shape[-1]])[:, -1]
        else:
            nominal = tf.stack([rates.nominal_wsr(link) for link in iterates], 1)
            draws = tf.tile(nominal[..., None], [1, 1, shape[-1]])
            last = self.injection.score(iterates[-1], seed)
        return tf.reshape(draws, shape), tf.reshape(last, shape)

    def export(
        self,
        filepath: Any,
        format: str = "tf_saved_model",
        verbose: bool | None = None,
        input_signature: Any = None,
        **kwargs: Any,
    ) -> None:
        """`export_model`, for all three models. As in Keras, it replaces an earlier export."""
        from keras_dufp.export import export_model  # It imports this module.

        if input_signature is not None:
            channel = self.start.problem(input_signature[0])["channel"]
            kwargs |= {"antennas": channel.shape[-2], "users": channel.shape[-1]}
        format = "saved_model" if format == "tf_saved_model" else format
        export_model(self, filepath, format, **{"overwrite": True} | kwargs)

    def get_config(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "trainable": self.trainable,
            "dtype": self.dtype,
            **self.start.link_config(),
            "num_draws": self.injection.num_draws,
            "error_model": error_model_config(self.injection.error_model),
            "inject": self.inject,
            "seed": self.injection.seed,
        } | ({"size": list(self.size)} if self.size else {})

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Any:
        model = cls(**{name: value for name, value in config.items() if name != "size"})
        model.build(config.get("size"))
        return model


def check_model(model: Any) -> None:
    if not isinstance(model, BeamformingModel):
        raise ValueError(
            "`model` must be an AdaptiveBeamformer, a UIDUFP or a DLUI. "
            f"Received: {type(model).__name__}"
        )


def _interleave(iterates: list[Link]) -> Link:
    """One link with the batch first, in which each channel's iterates are neighbours."""

    def join(*fields: tf.Tensor) -> tf.Tensor:
        stacked = tf.stack([packed.with_layout(x, False) for x in fields], 1)
        return tf.reshape(stacked, [-1, *stacked.shape[2:]])

    return Link(*map(join, *(link[: Link._fields.index("g")] for link in iterates)))
