"""What the loss and the metrics of our models take from one run of the stack."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.batches import interleaved
from keras_dufp.algebra.order import order_statistic
from keras_dufp.downlink import drawn
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.parameters import Keywords, has_floors, objective_of
from keras_dufp.layers.uncertainty_injection import UncertaintyInjection
from keras_dufp.models.driver import Unfolding
from keras_dufp.scores import goals


class Draws(NamedTuple):
    """Those of the iterates at injections that are alike, `[n, ..., iterates, B]`."""

    values: tf.Tensor
    injection: UncertaintyInjection
    iterates: list[Matrix]


class GoalMetric(keras.metrics.Mean):
    """Each epoch starts it anew, so a file need not hold it."""

    def save_own_variables(self, store: Any) -> None:
        return

    def load_own_variables(self, store: Any) -> None:
        return


def goal_metrics(link: Keywords) -> list[GoalMetric]:
    names = ["objective", "power"] if has_floors(link) or objective_of(link) != "sum" else []
    return [GoalMetric(name=name) for name in names + ["floors_met"] * has_floors(link)]


def goal_values(link: Link, V: Matrix, rates: tf.Tensor, gamma: float) -> list[tf.Tensor]:
    """Those of `goal_metrics`, from each user's drawn rates."""
    rank = goals.rank_of(gamma, rates.shape[-1])
    value = order_statistic(goals.objective_draws(link, V, rates), rank)
    power = drawn.outcome(link, V, V.power).power
    assert power is not None
    found = [goals.as_reported(link, value), power.data[:, 0, 0, 0]]
    return found + ([goals.share_met(link, V, rates, gamma)] if link.has_floors else [])


def on_draws(
    unfolding: Unfolding, seeds: Mapping[UncertaintyInjection, tf.Tensor | None], gamma: float
) -> list[Draws]:
    """The link's objective at each injection. Without a seed, it is that of the estimate itself."""
    link, _, scored = unfolding
    found = []
    # Injections that are alike share their draws, and one call scores all their iterates.
    for kind, injection in {x.kind: x for x in seeds}.items():
        iterates = [check_fit(link, V) for x, V in scored if x.kind == kind]
        if (seed := seeds[injection]) is not None:
            together = interleaved([(link, V) for V in iterates], tf.reduce_prod(link.score_shape))
            draws = injection.training_draws(*together, seed, gamma)
        else:
            exact = (functools.partial(drawn.exact, link=link, V=V) for V in iterates)
            each = [
                goals.training_draws(link, *x, gamma) for x in zip(iterates, exact, strict=True)
            ]
            draws = tf.tile(tf.stack(each, 1), [1, 1, injection.num_draws])
        found.append(Draws(shaped(link, draws, len(iterates)), injection, iterates))
    return found


def shaped(link: Link, draws: tf.Tensor, iterates: int) -> tf.Tensor:
    return tf.reshape(draws, tf.concat([link.score_shape, [iterates, draws.shape[-1]]], 0))


def scored_channel(unfolding: Unfolding) -> tf.Tensor:
    link = unfolding.link
    check_fit(link, unfolding.V)
    return link.bands.unpack(link.H / link.channel_scale, link.batch_shape)


def check_fit(link: Link, V: Matrix) -> Matrix:
    if (V.rows, V.columns - link.structure.has_common_stream) != (link.H.rows, link.H.columns):
        raise ValueError(
            f"Beamformers of {V.rows} x {V.columns} cannot be scored on the model's input of "
            f"{link.H.rows} x {link.H.columns}. Give `Unfolded` score_on='start' to score on the "
            "channel that reaches the start, or give true channels as labels to `RateLoss`."
        )
    return V
