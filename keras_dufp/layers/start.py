"""The layers that turn channels into a state with a first beamformer."""

from collections.abc import Mapping
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_dufp import checks, problems
from keras_dufp.algebra import Matrix
from keras_dufp.channels import configs
from keras_dufp.downlink.entries import entries_of
from keras_dufp.downlink.link import Link, link_of
from keras_dufp.downlink.parameters import AXES, CELL, CELL_ARRAYS, ERRORS, PARAMETERS, TABLE
from keras_dufp.layers.state import State, StateLayer, complex_type, traced_spec, written
from keras_dufp.solvers import starts
from keras_dufp.solvers.first_order import Stage

_INPUTS = (*PARAMETERS, *CELL_ARRAYS)


def take_cell(kwargs: dict[str, Any]) -> dict[str, Any]:
    """Move the keywords of real cells out of a constructor's `kwargs`."""
    return {name: kwargs.pop(name) for name in CELL if name in kwargs}


class StartLayer(StateLayer):
    """Holds the link parameters. Entries of a dict input take their place."""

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
        given |= take_cell(kwargs)
        super().__init__(**kwargs)
        if isinstance(given.get("error_covariance"), Mapping):
            given["error_covariance"] = configs.decode(given["error_covariance"])
        checked = problems.check_keywords(problems.with_defaults(given))
        # A tuple, since Keras would track a dict.
        self._parameters = tuple(
            (name, _fixed(name, checked[name])) for name in (*PARAMETERS, *CELL) if name in checked
        )

    # A Sequential with no Input gives its input the type of its first layer.
    @property
    def compute_dtype(self) -> str:
        return complex_type(self.real_dtype)

    @property
    def variable_dtype(self) -> str:
        return self.compute_dtype

    def link(self) -> dict[str, Any]:
        """The layer's own link parameters."""
        return dict(self._parameters)

    def problem(self, inputs: Any) -> dict[str, Any]:
        """The channel and all link parameters."""
        given, own = _as_dict(inputs), self.link()
        if not given.keys().isdisjoint(ERRORS):
            own = {name: x for name, x in own.items() if name not in ERRORS}
        return own | given

    def batch_shape(self) -> tuple[int, ...]:
        """The smallest batch that the parameters fit."""
        arrays = ((len(AXES[name]), x) for name, x in self._parameters if name in AXES)
        least = (1, 1) if "bands_per_precoder" in self.link() else (1,)
        return np.broadcast_shapes(least, *(x.shape[: max(x.ndim - axes, 0)] for axes, x in arrays))

    def checked_problem(self, inputs: Any, least_rank: int = 2) -> dict[str, Any]:
        parameters = self.problem(inputs)
        return problems.check_problem(
            parameters.pop("channel"), parameters, least_rank, reads_structure=False
        )

    def call(self, inputs: Any) -> State:
        state = self.state_of(self.checked_problem(inputs))
        link = link_of(state, self.real_dtype)
        return written(state, link, Stage(self.begin(link)), ["beamformer"])

    def begin(self, link: Link) -> Matrix:
        """The first V."""
        raise NotImplementedError

    def state_of(self, problem: Mapping[str, Any]) -> State:
        """A problem as tensors of their full shapes."""
        channel = tf.cast(problem["channel"], self.compute_dtype)
        return entries_of(problem, tf.as_dtype(self.real_dtype)) | {"channel": channel}

    def compute_output_spec(self, state: Any, **kwargs: Any) -> dict[str, keras.KerasTensor]:
        given = _as_dict(state)
        checks.check_matrix_spec("H", given["channel"].shape, given["channel"].dtype)
        if self.problem(given).keys().isdisjoint(CELL):
            return super().compute_output_spec(given)
        return traced_spec(self.call, given)

    def link_config(self) -> dict[str, Any]:
        return {
            name: configs.encode(x) if name == "error_covariance" else np.asarray(x).tolist()
            for name, x in self._parameters
        }

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | self.link_config()


def _fixed(name: str, value: Any) -> Any:
    kind = {"covariance": complex, "mask": bool}.get(TABLE[name].check, float)
    return np.array(value, kind) if name in AXES else value


def _as_dict(inputs: Any) -> dict[str, Any]:
    if not isinstance(inputs, Mapping):
        return {"channel": inputs}
    if "channel" not in inputs or set(inputs) - {"channel", *_INPUTS}:
        raise ValueError(
            f"A dict input must have 'channel', and may have {_INPUTS}. "
            f"Received: the entries {sorted(inputs)}"
        )
    return {name: value for name, value in inputs.items() if value is not None}


@keras.saving.register_keras_serializable("keras_dufp")
class MatchedFilter(StartLayer):
    """Starts a state from `V = H`, scaled to full power. Users of weight 0 get no beam.

    The input is complex `H`, `[..., L, K]`, or a dict with `channel` and any link parameters that
    are arrays, which then hold for that call.

    Args:
        power, noise, error_variance, weights: As for `beamform`.
        preconditioned: Whether to give all users the same power, whatever their gains. That is
            the better start for preconditioned steps.
        **kwargs: The keywords of real cells and carriers, as for `beamform`; and those of a Keras
            layer.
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
        return starts.matched_filter(link, equal_powers=self.preconditioned)


@keras.saving.register_keras_serializable("keras_dufp")
class RZFStart(StartLayer):
    """Starts a state from error-aware regularised zero forcing, as `baselines.rzf` gives it.

    The input and the link parameters are as for `MatchedFilter`.
    """

    def begin(self, link: Link) -> Matrix:
        return starts.rzf(link)
