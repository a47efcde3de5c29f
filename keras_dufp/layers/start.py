"""The layers that turn channels into a state with a first beamformer."""

from collections.abc import Mapping
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.arguments import checks, link_keywords, problems
from keras_dufp.downlink.entries import entries_of
from keras_dufp.downlink.link import Link, link_of
from keras_dufp.downlink.objectives import OF_RATES_ALONE
from keras_dufp.downlink.parameters import AXES, CELL, PARAMETERS, Keywords, beamformer_shape
from keras_dufp.layers.state import ComplexInputLayer, State, StateLayer, traced_spec, written
from keras_dufp.solvers import general, starts
from keras_dufp.solvers.first_order import Stage


def take_cell(kwargs: dict[str, Any]) -> dict[str, Any]:
    """Move the link keywords beyond the paper's out of a constructor's `kwargs`."""
    return {name: kwargs.pop(name) for name in CELL if name in kwargs}


class StartLayer(StateLayer, ComplexInputLayer):
    """Holds the link parameters. Those of a call or of a dict input take their place."""

    writes = ("channel", "beamformer", *PARAMETERS)
    is_feasible = True

    def __init__(
        self,
        power: Any = None,
        noise: Any = 1.0,
        error_variance: Any = None,
        weights: Any = None,
        **kwargs: Any,
    ) -> None:
        given = dict(zip(PARAMETERS, (power, noise, error_variance, weights), strict=True))
        # A noise of None is kept, to be refused.
        given = {"noise": None} | link_keywords.fixed(given | take_cell(kwargs))
        super().__init__(**kwargs)
        complete = link_keywords.fixed(problems.check_keywords(problems.with_defaults(given)))
        # Tuples, since Keras would track a dict.
        self._given, self._parameters = tuple(given.items()), tuple(complete.items())

    def link(self) -> dict[str, Any]:
        """The layer's own link parameters."""
        return dict(self._parameters)

    def problem(self, inputs: Any, **link: Any) -> dict[str, Any]:
        """The channel and all link parameters."""
        given = link_keywords.overridden(link_keywords.as_dict(inputs), link)
        return link_keywords.overridden(self.link(), given)

    def batch_shape(self) -> tuple[int, ...]:
        """The smallest batch that the parameters fit."""
        arrays = ((len(AXES[name]), x) for name, x in self._parameters if name in AXES)
        least = (1, 1) if "bands_per_precoder" in self.link() else (1,)
        return np.broadcast_shapes(least, *(x.shape[: max(x.ndim - axes, 0)] for axes, x in arrays))

    def checked_problem(self, inputs: Any, least_rank: int = 2) -> dict[str, Any]:
        return _checked(self.problem(inputs), least_rank)

    @tf.autograph.experimental.do_not_convert
    def __call__(self, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        # Once Keras has made tensors of them, a trace cannot check their values.
        link = link_keywords.take(kwargs)
        arrays = link_keywords.checked_arrays({x: link[x] for x in link if x in AXES})
        return super().__call__(link_keywords.as_input(inputs, {}), *args, **kwargs | link | arrays)

    @link_keywords.spelled_out
    def call(self, inputs: Any, **link: Any) -> Any:  # type: ignore[override]
        return self.result(self.problem(inputs, **link))

    def result(self, problem: Keywords) -> Any:
        """What a call gives for a problem that is not checked yet."""
        state = self.state_of(_checked(problem))
        link = link_of(state, self.real_dtype)
        return written(state, link, Stage(self.begin(link)), ["beamformer"])

    def begin(self, link: Link) -> Matrix:
        """The first V."""
        raise NotImplementedError

    def state_of(self, problem: Mapping[str, Any]) -> State:
        """A problem as tensors of their full shapes."""
        channel = tf.cast(problem["channel"], self.compute_dtype)
        return entries_of(problem, tf.as_dtype(self.real_dtype)) | {"channel": channel}

    def channel_shape(self, inputs: Any) -> tuple:
        """That of a symbolic input."""
        channel = link_keywords.as_dict(inputs)["channel"]
        checks.check_matrix_spec("H", channel.shape, channel.dtype)
        return tuple(channel.shape)

    def beamformer_shape(self, inputs: Any, **link: Any) -> tuple:
        channel = tf.TensorSpec(self.channel_shape(inputs))
        return beamformer_shape(self.problem(inputs, **link) | {"channel": channel})

    def compute_output_spec(self, state: Any, **kwargs: Any) -> Any:
        shape, link = self.channel_shape(state), link_keywords.take(kwargs)
        if self.problem(state, **link).keys().isdisjoint(CELL):
            return self.plain_specs(shape)
        given = link_keywords.overridden(link_keywords.as_dict(state), link)
        settings = {name: given.pop(name) for name in link if name not in AXES and name in given}
        return traced_spec(lambda arrays: self.call(arrays, **settings), given)

    def link_config(self) -> dict[str, Any]:
        return link_keywords.config(self.link())

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | self.link_config()


def _for_goal(link: Link, V: Matrix) -> Matrix:
    has_terms = link.goal.probes or link.structure.has_common_stream
    return general.adapted(link, V) if has_terms or link.goal.objective not in OF_RATES_ALONE else V


def _checked(problem: Keywords, least_rank: int = 2) -> dict[str, Any]:
    keywords = dict(problem)
    return problems.check_problem(
        keywords.pop("channel"), keywords, least_rank, reads_structure=False
    )


@keras.saving.register_keras_serializable("keras_dufp")
class MatchedFilter(StartLayer):
    """Starts a state from `V = H`, scaled to full power. Users of weight 0 get no beam.

    The input is complex `H`, `[..., L, K]`, or a dict with `channel` and any link parameters that
    are arrays. Those hold for that call, as do link keywords of the call: `layer(H, power=2.0)`.
    The constructor's values are fixed, so it refuses variables.

    Args:
        power, noise, error_variance, weights: As for `beamform`.
        preconditioned: Whether to give all users the same power, whatever their gains. That is
            the better start for preconditioned steps.
        **kwargs: The other link keywords of `beamform`, also those of your own problem; and those
            of a Keras layer.
    """

    is_first_order = True

    def __init__(
        self,
        power: Any = None,
        noise: Any = 1.0,
        error_variance: Any = None,
        weights: Any = None,
        *,
        preconditioned: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(power, noise, error_variance, weights, **kwargs)
        self.preconditioned = bool(preconditioned)

    def begin(self, link: Link) -> Matrix:
        return _for_goal(link, starts.matched_filter(link, equal_powers=self.preconditioned))


@keras.saving.register_keras_serializable("keras_dufp")
class RZFStart(StartLayer):
    """Starts a state from error-aware regularised zero forcing, as `baselines.rzf` gives it.

    The input and the link parameters are as for `MatchedFilter`.
    """

    def begin(self, link: Link) -> Matrix:
        return _for_goal(link, starts.rzf(link))
