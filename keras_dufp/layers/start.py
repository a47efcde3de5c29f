"""The layers that turn channels into a state with a first beamformer."""

from collections.abc import Iterable
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from keras_dufp import migrations
from keras_dufp.algebra import Matrix
from keras_dufp.arguments import checks, link_keywords
from keras_dufp.arguments.keywords import merged, with_defaults, without_idle
from keras_dufp.arguments.problems import Problem
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.objectives import OF_RATES_ALONE
from keras_dufp.downlink.parameters import AXES, CELL, Keywords, beamformer_shape
from keras_dufp.downlink.rescaling import link_of
from keras_dufp.downlink.statistical import at_outage
from keras_dufp.layers.origin import Origin, noted
from keras_dufp.layers.state import ComplexInputLayer, StateLayer, state_of, traced_spec, written
from keras_dufp.solvers import general, starts
from keras_dufp.solvers.first_order import Stage


class StartLayer(StateLayer, ComplexInputLayer):
    """Holds the link parameters. Those of a call or of a dict input take their place."""

    writes = ("channel", "beamformer", "power", "noise", "error_variance", "weights")
    is_feasible = True

    def __init__(
        self,
        power: Any = None,
        noise: Any = None,
        error_variance: Any = None,
        weights: Any = None,
        **kwargs: Any,
    ) -> None:
        given = {"power": power, "noise": noise, "error_variance": error_variance}
        given = link_keywords.fixed(given | {"weights": weights} | link_keywords.take(kwargs))
        super().__init__(**kwargs)
        complete = without_idle(link_keywords.fixed(with_defaults(given)))
        # On a carrier it stays, or whoever takes these keywords would add the default cap.
        complete = complete if "bands_per_precoder" in given else without_idle_cap(complete)
        # Tuples, since Keras would track a dict.
        self._given, self._complete = tuple(given.items()), tuple(complete.items())

    def link(self) -> dict[str, Any]:
        """The layer's own link parameters, with the defaults."""
        return dict(self._complete)

    def keywords(self, inputs: Any, **link: Any) -> dict[str, Any]:
        """The `channel`, and the link keywords that are given for a call."""
        return merged(dict(self._given), link_keywords.as_dict(inputs), link)

    def problem(
        self, inputs: Any, least_rank: int = 2, reads_structure: bool = False, **link: Any
    ) -> Problem:
        given = self.keywords(inputs, **link)
        options: dict[str, Any] = {"least_rank": least_rank, "reads_structure": reads_structure}
        return Problem(without_idle_cap(Problem.of(given.pop("channel"), given, **options)))

    def batch_shape(self) -> tuple[int, ...]:
        """The smallest batch that the parameters fit."""
        arrays = ((len(AXES[name]), x) for name, x in self._given if name in AXES)
        least = (1, 1) if "bands_per_precoder" in self.link() else (1,)
        return np.broadcast_shapes(least, *(x.shape[: max(x.ndim - axes, 0)] for axes, x in arrays))

    @tf.autograph.experimental.do_not_convert
    def __call__(self, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        # Once Keras has made tensors of them, a trace cannot check their values.
        link = link_keywords.take(kwargs)
        arrays = link_keywords.checked_arrays({x: link[x] for x in link if x in AXES})
        return super().__call__(link_keywords.as_input(inputs, {}), *args, **kwargs | link | arrays)

    @link_keywords.spelled_out
    def call(self, inputs: Any, **link: Any) -> Any:  # type: ignore[override]
        return self.result(inputs, link)

    def result(self, inputs: Any, keywords: Keywords) -> Any:
        problem = self.problem(inputs, **keywords)
        link = link_of(problem, self.real_dtype)
        first = Stage(self.begin(at_outage(link, self.gamma)))
        state = written(state_of(problem, link), link, first, ["beamformer"])
        noted(state["beamformer"], Origin(link))
        return state

    def begin(self, link: Link) -> Matrix:
        """The first V."""
        raise NotImplementedError

    def beamformer_shape(self, inputs: Any, **link: Any) -> tuple:
        """For a symbolic input."""
        given = self.keywords(inputs, **link)
        checks.check_matrix_spec("H", given["channel"].shape, given["channel"].dtype)
        return beamformer_shape(given)

    def compute_output_spec(self, state: Any, **kwargs: Any) -> Any:
        link = link_keywords.take(kwargs)
        shape, own = self.beamformer_shape(state, **link), self.keywords(state, **link)
        if without_idle_cap(without_idle(own)).keys().isdisjoint(CELL):
            return self.plain_specs(shape, *with_defaults(own).keys() & {"nmse"})
        given = merged(link_keywords.as_dict(state), link)
        settings = {name: given.pop(name) for name in link if name not in AXES and name in given}
        return traced_spec(lambda arrays: self.call(arrays, **settings), given)

    def link_config(self) -> dict[str, Any]:
        """With the defaults, but for the total power, which a call's other limits may end."""
        own = {name: x for name, x in self._complete if name != "power"}
        kept = {name: x for name, x in self._given if name in ("power", "max_rate")}
        return link_keywords.config(own | kept)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | self.link_config()

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return super().from_config(migrations.start_config(config))


def link_in(layers: Iterable[keras.Layer]) -> dict[str, Any]:
    """The link parameters of the first start layer, if there is one."""
    return next((x.link() for x in layers if isinstance(x, StartLayer)), {})


def without_idle_cap(link: Keywords) -> dict[str, Any]:
    """A `max_rate` that is nowhere finite needs no prices, and so leaves the paper's steps."""
    is_idle = isinstance(cap := link.get("max_rate"), np.ndarray) and np.isinf(cap).all()
    return {name: x for name, x in link.items() if not (is_idle and name == "max_rate")}


def _for_goal(link: Link, V: Matrix) -> Matrix:
    has_terms = link.goal.probes or link.structure.has_common_stream
    return general.adapted(link, V) if has_terms or link.goal.objective not in OF_RATES_ALONE else V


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
        noise: Any = None,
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
