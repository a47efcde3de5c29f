"""Scores a beamformer on drawn channel errors."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.tracing import custom_gradient
from keras_dufp.arguments import checks, link_keywords, problems
from keras_dufp.channels.error_models import as_error_model, error_model_config
from keras_dufp.downlink import parameters
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.parameters import ERRORS, has_floors, rank_of
from keras_dufp.layers.state import State, StateLayer, passed_on, require
from keras_dufp.scores import goals
from keras_dufp.scores.losses import drawn_for, objective_of


@keras.saving.register_keras_serializable("keras_dufp")
class UncertaintyInjection(StateLayer):
    """Adds `wsr_draws` to the state: the WSR on drawn true channels, `[..., num_draws]`.

    With an objective or floors it also adds `objective_draws`: the objective on the same channels,
    less a penalty for floors that are missed. A `loss` gets those.

    By default the true channel is `H + E`, with the state's `error_variance` or `error_covariance`.
    Each training step and each replica gets fresh errors, which its channels share. Outside
    training the errors are always the same, so validation scores can be compared.

    A call may name the true `channel`, `noise`, `error_variance`, `error_covariance` and `weights`,
    which are then scored in place of the state's: `layer(state, channel=H, weights=1.0)`. Name each
    one that your layers learn, or the model raises its score by changing the problem. Training
    warns if a noise, an error or a weight that was not named takes a gradient from the score.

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
        error_covariance: Any = None,
        weights: Any = None,
    ) -> State:
        require(state, ("channel", "beamformer"), self)
        true = {"noise": noise, "weights": weights}
        true |= {"error_variance": error_variance, "error_covariance": error_covariance}
        link, at = self.read(_true_state(state, channel, true))
        shape = tf.concat([link.score_shape, [self.num_draws]], 0)
        seed, gamma = self.next_seed(training), getattr(self.loss, "gamma", 0.05)
        draws = own = tf.reshape(self.score(link, at.V, seed), shape)
        link = goals.aimed(link, objective_of(self.loss))
        if link.goal.objective != "sum" or link.has_floors:
            own = tf.reshape(self.training_draws(link, at.V, seed, gamma), shape)
        if self.loss is not None:
            # Keras divides both a loss and an added loss by the number of replicas.
            replicas = tf.distribute.get_strategy().num_replicas_in_sync
            with drawn_for(self.loss):
                self.add_loss(self.loss(tf.zeros_like(own), own) * replicas)
        if self.metric is not None:
            self.metric.update_state(tf.zeros_like(draws), draws)
        return {**state, **dict(zip(_entries(state), (draws, own), strict=False))}

    def compute_output_spec(self, state: Any, *args: Any, **kwargs: Any) -> Any:
        require(state, ("channel",), self)
        shape = (*state["channel"].shape[: -rank_of(state)], self.num_draws)
        return passed_on(state) | {
            x: keras.KerasTensor(shape, self.real_dtype) for x in _entries(state)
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


def _entries(state: State) -> tuple[str, ...]:
    has_goal = has_floors(state) or parameters.objective_of(state) != "sum"
    return ("wsr_draws", "objective_draws") if has_goal else ("wsr_draws",)


def _true_state(state: State, channel: Any, keywords: dict[str, Any]) -> State:
    """The state with what a call names in place of its own entries."""
    scored = ("noise", "weights", *ERRORS)
    watched = {name: _watched(name, x) if name in scored else x for name, x in state.items()}
    named = problems.check_keywords({name: x for name, x in keywords.items() if x is not None})
    if channel is not None:
        named["channel"] = checks.check_like_channel("channel", channel, state["channel"])
    true = link_keywords.overridden(watched, {x: tf.convert_to_tensor(named[x]) for x in named})
    problems.check_shapes(true)
    return true


def _watched(name: str, entry: tf.Tensor) -> tf.Tensor:
    """`entry`, with a warning if the score's gradient reaches it, as it does a learned one."""

    @custom_gradient
    def same(x: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        def gradient(upstream: tf.Tensor) -> tf.Tensor:
            warnings.warn(
                f"A learned `{name}` reaches the score, so the model can raise its score without "
                f"raising the real rate. Name the true one: `injection(state, {name}=...)`.",
                stacklevel=1,
            )
            return upstream

        return tf.identity(x), gradient

    return same(entry)
