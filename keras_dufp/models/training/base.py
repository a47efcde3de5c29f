"""What the models share: training on channels alone, and saving."""

import functools
from collections.abc import Mapping
from contextvars import ContextVar
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.batches import interleaved
from keras_dufp.algebra.order import order_statistic
from keras_dufp.arguments import checks
from keras_dufp.channels.error_models import error_model_config
from keras_dufp.downlink import drawn, parameters
from keras_dufp.downlink.link import Link
from keras_dufp.export import export_model
from keras_dufp.layers.fp_aux_update import FPAuxUpdate
from keras_dufp.layers.uncertainty_injection import UncertaintyInjection
from keras_dufp.models.driver import Unfolding, layers_in
from keras_dufp.models.training import labels
from keras_dufp.models.training.checked import CheckedModel
from keras_dufp.scores import goals, rate_loss
from keras_dufp.scores.losses import QuantileWSRLoss, drawn_for, objective_of
from keras_dufp.scores.metrics import RobustWSR
from keras_dufp.scores.rate_loss import RateLoss

_FAIR = ("proportional_fair", "max_min")
# Whether `compute_loss` is being asked for one injection's part.
_is_term = ContextVar("is_term", default=False)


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
        self.goal_metrics: list[keras.metrics.Mean] = []
        # Keras does not pass the constructor's `trainable` on to the layers.
        for layer in () if self.trainable else self.layers:
            layer.trainable = False
        self.jit_compile = self.distribute_strategy.num_replicas_in_sync == 1

    def unfold(self, problem: Mapping[str, Any], training: bool = False) -> Unfolding:
        raise NotImplementedError

    @property
    def has_own_call(self) -> bool:
        return type(self).call is not BeamformingModel.call

    def _unfolded(self, inputs: Any, problem: Any, training: bool, V: Any = None) -> Unfolding:
        """With V, or what a subclass's `call` gives, in place of the stack's result."""
        link, result, scored = self.unfold(problem, training)
        if V is None and not self.has_own_call:
            return Unfolding(link, result, scored)
        V = link.rescaled(self(inputs, training=training) if V is None else V)
        return Unfolding(link, V, [*scored[:-1], (scored[-1][0], V)])

    def _objective(self) -> Any:
        """That of the loss, or None for the model's own."""
        named = objective_of(self.loss)
        steps = any(isinstance(x, FPAuxUpdate) and x.priced for x in layers_in(self))
        # A fair solver could be trained under a loss on the sum rate before losses followed models.
        is_fair_solver = parameters.objective_of(self.start.link()) in _FAIR and not steps
        return "sum" if named is None and is_fair_solver else named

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

        That loss is for the model's own objective and floors. A model that has any also reports
        `objective`, `power` and `floors_met`, the share of its floors that it meets.

        With `RateLoss`, the loss and the metrics get the true channels and the beamformers in
        place of drawn rates, and there is no metric by default.
        """
        own = parameters.objective_of(self.start.link())
        loss = QuantileWSRLoss(objective=own if own in _FAIR else None) if loss is None else loss
        metrics = list(metrics or [])
        if not isinstance(loss, RateLoss):
            metrics = self._with_robust_wsr(loss, metrics)
        elif loss.has_errors and not self.inject:
            raise ValueError("A model with inject=False draws no errors, but this RateLoss does.")
        if not isinstance(loss, RateLoss) and not self.goal_metrics:
            # Keras locks a model when it is built, which may be long before this.
            was_locked, self._tracker.locked = self._tracker.locked, False
            self.goal_metrics = [keras.metrics.Mean(name=x) for x in _reported(self.start.link())]
            self._tracker.locked = was_locked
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
        """Given beamformers, as in a training loop of your own, it is the loss of `fit`."""
        if not y_pred.dtype.is_complex or _is_term.get():
            link = {**self.start.link(), **(x if isinstance(x, Mapping) else {})}
            link = {name: x for name, x in link.items() if name != "objective"}
            link["objective"] = self._objective() or self.start.link().get("objective")
            y = y if y_pred.dtype.is_complex else tf.zeros_like(y_pred)
            with drawn_for(self.loss), rate_loss.within(link):
                return super().compute_loss(x, y, y_pred, sample_weight, training)
        problem = self.checked_problem(x)
        seeds = {each.name: each.next_seed(training) for each in self.injections()}
        terms, *_ = self._terms(self._unfolded(x, problem, training, y_pred), y, seeds)
        return self._total_loss(problem, terms, sample_weight, training)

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
                unfolding = self._unfolded(inputs, problem, training)
                terms, shown = self._terms(unfolding, y, seeds)
                loss = self._total_loss(problem, terms, sample_weight, training)
                scaled = self.optimizer.scale_loss(loss) if training else loss
            reported = self._reported(unfolding, seeds[self.injection.name])
            return loss, shown, reported, tape.gradient(scaled, variables) if variables else []

        replicas = tf.distribute.get_strategy().num_replicas_in_sync
        if replicas > 1 and not self.run_eagerly:
            # XLA cannot take the exchange of gradients, but it can take all that comes before.
            measure = tf.function(measure, jit_compile=True, autograph=False)
        loss, (y, y_pred), reported, gradients = measure(problem, y, seeds, sample_weight)
        if variables:
            self.optimizer.apply(gradients, variables)
        tracker = next(metric for metric in self.metrics if metric.name == "loss")
        tracker.update_state(loss * replicas, tf.shape(problem["channel"])[0])
        for metric, value in zip(self.goal_metrics, reported, strict=False):
            metric.update_state(value)
        return self.compute_metrics(inputs, y, y_pred, sample_weight)

    def injections(self) -> list[UncertaintyInjection]:
        return [self.injection]

    def _total_loss(
        self, problem: Any, terms: list[_Term], sample_weight: Any, training: bool
    ) -> tf.Tensor:
        """The sum over the injections (eq. 19)."""
        # Each `compute_loss` includes the layers' own losses, which must count once.
        own = sum(map(tf.reduce_sum, self.losses)) / self.distribute_strategy.num_replicas_in_sync
        token = _is_term.set(True)
        try:
            return own + sum(
                (self.compute_loss(problem, y, y_pred, sample_weight, training) - own) * count
                for y, y_pred, count in terms
            )
        finally:
            _is_term.reset(token)

    def _terms(
        self, unfolding: Unfolding, y: Any, seeds: dict[str, tf.Tensor]
    ) -> tuple[list[_Term], tuple]:
        if isinstance(self.loss, RateLoss):
            return _on_true_channels(unfolding, y)
        return self._on_draws(unfolding, seeds)

    def _reported(self, unfolding: Unfolding, seed: tf.Tensor) -> list[tf.Tensor]:
        """The values of `goal_metrics`."""
        if not self.goal_metrics:
            return []
        link, V, gamma = unfolding.link, unfolding.V, getattr(self.loss, "gamma", 0.05)
        rates = self.injection.score(link, V, seed, None)
        value = order_statistic(goals.objective_draws(link, V, rates), goals.rank_of(gamma, rates))
        power = drawn.outcome(link, V, V.power).power
        assert power is not None
        found = [goals.as_reported(link, value), power.data[:, 0, 0, 0]]
        return found + ([goals.share_met(link, V, rates, gamma)] if link.has_floors else [])

    def _on_draws(
        self, unfolding: Unfolding, seeds: dict[str, tf.Tensor]
    ) -> tuple[list[_Term], tuple]:
        """The terms of the loss, and for the metrics the result's draws, `[n, ..., 1, B]`."""
        link, result, scored = unfolding
        for V in (*(V for _, V in scored), result):
            _check_fit(link, V)
        link, gamma = goals.aimed(link, self._objective()), getattr(self.loss, "gamma", 0.05)
        is_wsr = link.goal.objective == "sum" and not link.has_floors
        terms, last = [], None

        def shaped(draws: tf.Tensor, count: int) -> tf.Tensor:
            return tf.reshape(draws, tf.concat([link.score_shape, [count, draws.shape[-1]]], 0))

        # Injections that are alike share their draws, and one call scores all their iterates.
        alike = {x.kind: x for x in (*self.injections(), self.injection)}
        for kind, injection in alike.items():
            iterates = [V for x, V in scored if x.kind == kind]
            if self.inject:
                together = interleaved(
                    [(link, V) for V in iterates], tf.reduce_prod(link.score_shape)
                )
                draws = injection.training_draws(*together, seeds[injection.name], gamma)
            else:
                nominal = [
                    goals.training_draws(
                        link, V, functools.partial(drawn.exact, link=link, V=V), gamma
                    )
                    for V in iterates
                ]
                draws = tf.tile(tf.stack(nominal, 1), [1, 1, injection.num_draws])
            draws = shaped(draws, len(iterates))
            if self.inject and injection is self.injection and iterates[-1] is result and is_wsr:
                last = draws[..., -1:, :]
            terms.append(_Term(None, draws, len(iterates)))
        if last is None:
            last = shaped(self.injection.score(link, result, seeds[self.injection.name]), 1)
        return terms, (None, last)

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


def _reported(link: Mapping[str, Any]) -> list[str]:
    if parameters.has_floors(link):
        return ["objective", "power", "floors_met"]
    return [] if parameters.objective_of(link) == "sum" else ["objective", "power"]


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
    if (V.rows, V.columns - link.structure.has_common_stream) != (link.H.rows, link.H.columns):
        raise ValueError(
            f"Beamformers of {V.rows} x {V.columns} cannot be scored on the model's input of "
            f"{link.H.rows} x {link.H.columns}. Give `Unfolded` score_on='start' to score on the "
            "channel that reaches the start, or give true channels as labels to `RateLoss`."
        )
