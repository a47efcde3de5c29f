"""What the models share: training on channels alone, and saving."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.batches import interleaved
from keras_dufp.arguments import checks
from keras_dufp.channels.error_models import error_model_config
from keras_dufp.downlink import drawn
from keras_dufp.downlink.link import Link
from keras_dufp.export import export_model
from keras_dufp.layers.uncertainty_injection import UncertaintyInjection
from keras_dufp.models.driver import Unfolding, layers_in
from keras_dufp.models.training import labels
from keras_dufp.models.training.checked import CheckedModel
from keras_dufp.scores import rate_loss
from keras_dufp.scores.losses import QuantileWSRLoss, drawn_for, objective_of
from keras_dufp.scores.metrics import RobustWSR
from keras_dufp.scores.rate_loss import RateLoss


class _Term(NamedTuple):
    """The arguments of the loss, whose mean stands for so many injections."""

    y: tf.Tensor | None
    y_pred: tf.Tensor
    injections: int


class BeamformingModel(CheckedModel):
    """Subclasses make their layers, call `finish`, and give `unfold`."""

    # Whether one set of weights suits any link parameters, so that an export takes them as inputs.
    serves_any_link = False

    def finish(self, injection: UncertaintyInjection, inject: bool) -> None:
        """`injection` scores the result for the metrics."""
        self.inject, self.injection = bool(inject), injection
        # Keras does not pass the constructor's `trainable` on to the layers.
        for layer in () if self.trainable else self.layers:
            layer.trainable = False
        self.jit_compile = self.distribute_strategy.num_replicas_in_sync == 1

    def unfold(self, problem: Mapping[str, Any], training: bool = False) -> Unfolding:
        raise NotImplementedError

    def call(self, inputs: Any, training: bool = False) -> tf.Tensor:
        link, V, _ = self.unfold(self.checked_problem(inputs), training)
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
        """As in Keras, for all our models. By default: `QuantileWSRLoss()`, `RobustWSR`, XLA.

        With `RateLoss`, the loss and the metrics get the true channels and the beamformers in
        place of drawn rates, and there is no metric by default.
        """
        loss = QuantileWSRLoss() if loss is None else loss
        metrics = list(metrics or [])
        if not isinstance(loss, RateLoss):
            metrics = self._with_robust_wsr(loss, metrics)
        elif loss.has_errors and not self.inject:
            raise ValueError("A model with inject=False draws no errors, but this RateLoss does.")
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

    # Under a strategy, Keras builds the loss and the metrics by passing them the model's output.
    def compute_loss(
        self,
        x: Any = None,
        y: Any = None,
        y_pred: Any = None,
        sample_weight: Any = None,
        training: bool = True,
    ) -> tf.Tensor:
        y, y_pred = self._as_scored(x, y, y_pred)
        link = {**self.start.link(), **(x if isinstance(x, Mapping) else {})}
        with drawn_for(self.loss), rate_loss.within(link):
            return super().compute_loss(x, y, y_pred, sample_weight, training)

    def compute_metrics(self, x: Any, y: Any, y_pred: Any, sample_weight: Any = None) -> Any:
        return super().compute_metrics(x, *self._as_scored(x, y, y_pred), sample_weight)

    def _as_scored(self, inputs: Any, y: Any, y_pred: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """What the loss takes: true channels and beamformers, or else zeros and drawn rates."""
        reads_labels = isinstance(self.loss, RateLoss)
        if reads_labels and labels.are_given(y):
            return y, y_pred
        if y_pred.dtype.is_complex:
            link = self.unfold(self.checked_problem(inputs)).link
            if reads_labels:
                return _channel_of(link), y_pred
            seed, count = self.injection.next_seed(False), self.injection.num_draws
            draws = self.injection.score(link, link.rescaled(y_pred), seed)
            y_pred = tf.reshape(draws, tf.concat([link.score_shape, [count]], 0))
        return tf.zeros_like(y_pred), y_pred

    @tf.autograph.experimental.do_not_convert
    def train_step(self, data: Any) -> dict[str, tf.Tensor]:
        return self._step(data, training=True)

    @tf.autograph.experimental.do_not_convert
    def test_step(self, data: Any) -> dict[str, tf.Tensor]:
        return self._step(data, training=False)

    def _step(self, data: Any, training: bool) -> dict[str, tf.Tensor]:
        inputs, y, sample_weight = keras.utils.unpack_x_y_sample_weight(data)
        problem = self.checked_problem(inputs, least_rank=3)
        self._note_size(problem["channel"])
        variables = self.trainable_weights if training else []
        seeds = {x.name: x.next_seed(training) for x in self.injections()}

        def measure(problem: Any, y: Any, seeds: dict[str, tf.Tensor], sample_weight: Any) -> tuple:
            with tf.GradientTape(watch_accessed_variables=training) as tape:
                unfolding = self.unfold(problem, training)
                if isinstance(self.loss, RateLoss):
                    terms, shown = _on_true_channels(unfolding, y)
                else:
                    terms, shown = self._on_draws(unfolding, seeds)
                loss = self._total_loss(problem, terms, sample_weight, training)
                scaled = self.optimizer.scale_loss(loss) if training else loss
            return loss, shown, tape.gradient(scaled, variables) if variables else []

        replicas = tf.distribute.get_strategy().num_replicas_in_sync
        if replicas > 1 and not self.run_eagerly:
            # XLA cannot take the exchange of gradients, but it can take all that comes before.
            measure = tf.function(measure, jit_compile=True, autograph=False)
        loss, (y, y_pred), gradients = measure(problem, y, seeds, sample_weight)
        if variables:
            self.optimizer.apply(gradients, variables)
        tracker = next(metric for metric in self.metrics if metric.name == "loss")
        tracker.update_state(loss * replicas, tf.shape(problem["channel"])[0])
        return self.compute_metrics(inputs, y, y_pred, sample_weight)

    def injections(self) -> list[UncertaintyInjection]:
        return [self.injection]

    def _total_loss(
        self, problem: Any, terms: list[_Term], sample_weight: Any, training: bool
    ) -> tf.Tensor:
        """The sum over the injections (eq. 19)."""
        # Each `compute_loss` includes the layers' own losses, which must count once.
        own = sum(map(tf.reduce_sum, self.losses)) / self.distribute_strategy.num_replicas_in_sync
        return own + sum(
            (self.compute_loss(problem, y, y_pred, sample_weight, training) - own) * count
            for y, y_pred, count in terms
        )

    def _on_draws(
        self, unfolding: Unfolding, seeds: dict[str, tf.Tensor]
    ) -> tuple[list[_Term], tuple]:
        """The terms of the loss, and for the metrics the result's draws, `[n, rest, B]`."""
        link, result, scored = unfolding
        for V in (*(V for _, V in scored), result):
            _check_fit(link, V)
        count, objective = link.score_shape[0], objective_of(self.loss)
        terms, last = [], None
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
                nominal = [drawn.exact(objective, link, V) for V in iterates]
                draws = tf.tile(tf.stack(nominal, 1), [1, 1, shape[-1]])
            terms.append(_Term(None, tf.reshape(draws, shape), len(iterates)))
        if last is None:
            last = self.injection.score(link, result, seeds[self.injection.name])
        return terms, (None, tf.reshape(last, [count, -1, self.injection.num_draws]))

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
        # Layers that were frozen or thawed on their own.
        unlike = [layer.name for layer in layers_in(self) if layer.trainable != self.trainable]
        noted = {"size": self.size and list(self.size), "unlike_trainable": unlike}
        return shared | self.arguments() | {name: x for name, x in noted.items() if x}

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Any:
        config = dict(config)
        size, unlike = config.pop("size", None), config.pop("unlike_trainable", None)
        model = cls(**config)
        model.build(size)
        for layer in layers_in(model) if unlike else ():
            if layer.trainable != (wanted := model.trainable != (layer.name in unlike)):
                layer.trainable = wanted
        return model


def _on_true_channels(unfolding: Unfolding, y: Any) -> tuple[list[_Term], tuple]:
    """The terms of a `RateLoss`, and for the metrics the true channels and the result."""
    link, result, scored = unfolding
    if not labels.are_given(y):
        _check_fit(link, result)
        y = _channel_of(link)
    return [_Term(y, link.beamformer(V), 1) for _, V in scored], (y, link.beamformer(result))


def _channel_of(link: Link) -> tf.Tensor:
    return link.bands.unpack(link.H / link.channel_scale, link.batch_shape)


def _check_fit(link: Link, V: Matrix) -> None:
    if (V.rows, V.columns) != (link.H.rows, link.H.columns):
        raise ValueError(
            f"Beamformers of {V.rows} x {V.columns} cannot be scored on the model's input of "
            f"{link.H.rows} x {link.H.columns}. Give `Unfolded` score_on='start' to score on the "
            "channel that reaches the start, or give true channels as labels to `RateLoss`."
        )
