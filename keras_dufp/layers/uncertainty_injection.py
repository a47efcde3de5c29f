"""Scores a beamformer on drawn channel errors."""

import functools
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.tracing import custom_gradient
from keras_dufp.arguments import checks, problems
from keras_dufp.arguments.keywords import check_keywords, merged
from keras_dufp.channels.error_models import as_error_model, error_model_config
from keras_dufp.downlink import parameters
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.parameters import ERRORS, Keywords, has_floors, rank_of
from keras_dufp.layers.state import State, StateLayer, passed_on, problem_of, require
from keras_dufp.scores import goals
from keras_dufp.scores.losses import objective_of, on_own_draws


@keras.saving.register_keras_serializable("keras_dufp")
class UncertaintyInjection(StateLayer):
    """Adds `wsr_draws` to the state: the WSR on drawn true channels, `[..., num_draws]`.

    With an objective or floors it also adds `objective_draws`: the objective on the same channels,
    less a penalty for floors that are missed. A `loss` gets those.

    By default the true channel is `H + E`, with the state's `nmse`, or else its `error_variance` or
    `error_covariance`. Each training step and each replica gets fresh errors, which its channels
    share. Outside training the errors are always the same, so validation scores can be compared.

    A call may name the true `channel`, `noise`, error and `weights`, which are then scored in
    place of the state's: `layer(state, channel=H, weights=1.0)`. Name each one that your layers
    learn, or the model would raise its score by changing the problem. Training refuses a learned
    noise, error or weight that was not named.

    Args:
        num_draws: B in the paper.
        error_model: Takes the place of the state's errors: a `CovarianceError`,
            `ChannelAgeing` or `MeasuredResiduals`, or a TensorFlow Probability distribution.
        loss: If given, it is added to the model's loss, so `fit` needs no labels.
        metric: If given, `fit` and `evaluate` show it.
        seed: Chooses the draws.
    """

    writes = ("wsr_draws",)

    def __init__(
        self,
        num_draws: int = 1000,
        error_model: Any = None,
        loss: keras.losses.Loss | None = None,
        metric: keras.metrics.Metric | None = None,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.num_draws = checks.check_count("num_draws", num_draws)
        self.error_model = as_error_model(error_model)
        self.loss = loss and keras.losses.get(loss)
        self.metric = metric and keras.metrics.get(metric)
        self.seed = seed if seed is None else checks.check_seed(seed)
        self.seed_generator = keras.random.SeedGenerator(self.seed)

    @property
    def kind(self) -> tuple:
        return self.num_draws, self.error_model, self.seed

    def next_seed(self, training: bool) -> tf.Tensor:
        if not training:
            return tf.constant([self.seed or 0, -1], tf.int32)
        seed = tf.cast(self.seed_generator.next(), tf.int32)
        context = tf.distribute.get_replica_context()
        if context is None or context.num_replicas_in_sync == 1:
            return seed
        replica = tf.cast(context.replica_id_in_sync_group, tf.int32)
        return tf.stack([seed[0], seed[1] * context.num_replicas_in_sync + replica])

    def score(
        self, link: Link, V: Matrix, seed: tf.Tensor, objective: str | None = "sum"
    ) -> tf.Tensor:
        return self.error_model.wsr_draws(link, V, self.num_draws, seed, objective)

    def training_draws(self, link: Link, V: Matrix, seed: tf.Tensor, gamma: float) -> tf.Tensor:
        return goals.training_draws(link, V, functools.partial(self.score, link, V, seed), gamma)

    def call(
        self,
        state: State,
        channel: tf.Tensor | None = None,
        training: bool = False,
        *,
        noise: Any = None,
        error_variance: Any = None,
        nmse: Any = None,
        error_covariance: Any = None,
        weights: Any = None,
    ) -> State:
        require(state, ("channel", "beamformer"), self)
        true = {"noise": noise, "weights": weights, "nmse": nmse}
        true |= {"error_variance": error_variance, "error_covariance": error_covariance}
        # Saving a graph traces every gradient in it, whether or not anything is learned.
        link, at = self.read(_true_state(state, channel, true, training or tf.executing_eagerly()))
        shape = tf.concat([link.score_shape, [self.num_draws]], 0)
        seed, gamma = self.next_seed(training), getattr(self.loss, "gamma", 0.05)
        draws = own = tf.reshape(self.score(link, at.V, seed), shape)
        link = goals.aimed(link, objective_of(self.loss))
        if link.goal.objective != "sum" or link.has_floors:
            own = tf.reshape(self.training_draws(link, at.V, seed, gamma), shape)
        if self.loss is not None:
            # Keras divides both a loss and an added loss by the number of replicas.
            replicas = tf.distribute.get_strategy().num_replicas_in_sync
            self.add_loss(on_own_draws(self.loss, own) * replicas)
        if self.metric is not None:
            self.metric.update_state(tf.zeros_like(draws), draws)
        return {**state, **dict(zip(_entries(problem_of(state)), (draws, own), strict=False))}

    def compute_output_spec(self, state: Any, *args: Any, **kwargs: Any) -> Any:
        require(state, ("channel",), self)
        shape = (*state["channel"].shape[: -rank_of(problem_of(state))], self.num_draws)
        return passed_on(state) | {
            x: keras.KerasTensor(shape, self.real_dtype) for x in _entries(problem_of(state))
        }

    # With the generator's position saved, resumed training does not repeat its draws.
    def save_own_variables(self, store: Any) -> None:
        store["seed_state"] = np.asarray(self.seed_generator.state)

    def load_own_variables(self, store: Any) -> None:
        self.seed_generator.state.assign(np.asarray(store["seed_state"]))

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {
            "num_draws": self.num_draws,
            "error_model": error_model_config(self.error_model),
            "loss": self.loss and keras.losses.serialize(self.loss),
            "metric": self.metric and keras.metrics.serialize(self.metric),
            "seed": self.seed,
        }


def _entries(problem: Keywords) -> tuple[str, ...]:
    has_goal = has_floors(problem) or parameters.objective_of(problem) != "sum"
    return ("wsr_draws", "objective_draws") if has_goal else ("wsr_draws",)


def _true_state(state: State, channel: Any, keywords: Keywords, is_watched: bool) -> State:
    """The state with what a call names in place of its own entries."""
    # The variance that a share gave may be that of a learned channel.
    true = merged(state, {"nmse": state.get("nmse")})
    for name in true.keys() & {"noise", "weights", *ERRORS} if is_watched else ():
        true[name] = _watched(name, true[name])
    named = check_keywords(merged(keywords))
    if channel is not None:
        named["channel"] = checks.check_like_channel("channel", channel, state["channel"])
    true = merged(true, {name: tf.convert_to_tensor(x) for name, x in named.items()})
    problems.check_shapes(problem_of(true))
    return true


def _watched(name: str, entry: tf.Tensor) -> tf.Tensor:
    """`entry`, which refuses the score's gradient. That reaches it only if it is learned."""

    def refuse(upstream: tf.Tensor) -> tf.Tensor:
        raise ValueError(
            f"A learned `{name}` reaches the score, so the model could raise its score without "
            f"raising the real rate. Name the true one: `injection(state, {name}=...)`."
        )

    return custom_gradient(lambda x: (tf.identity(x), refuse))(entry)
