"""The link keywords that a layer or a loss is made with, and those that one call gives."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import keras
import numpy as np
import tensorflow as tf

from keras_dufp.arguments import checks, configs, objectives, problems
from keras_dufp.arguments.torch_tensors import is_torch, to_numpy
from keras_dufp.downlink.parameters import AXES, ERRORS, KEYWORDS, TABLE, Keywords

# What a dict input may hold beside the channel.
_ARRAYS = tuple(name for name in KEYWORDS if name in AXES)
_ALL_ERRORS = (*ERRORS, "error_profile")
_TYPES = {"covariance": complex, "hermitian": complex, "mask": bool}

Method = TypeVar("Method", bound=Callable)


def take(kwargs: dict[str, Any]) -> dict[str, Any]:
    """Move the link keywords out of `kwargs`."""
    return {name: kwargs.pop(name) for name in KEYWORDS if name in kwargs}


def fixed(keywords: Keywords) -> dict[str, Any]:
    """Checked copies of the keywords that are given, to keep."""
    given = {name: x for name, x in keywords.items() if x is not None}
    for name, value in given.items():
        checks.check_fixed(name, value)
        if TABLE[name].is_complex and isinstance(value, Mapping):
            given[name] = configs.decode(value)
    checked = problems.check_keywords(given)

    def kept(name: str) -> Any:
        if name in AXES:
            return np.array(checked[name], _TYPES.get(TABLE[name].check, float))
        # The check drops a size that changes nothing, but other keywords may give it a meaning.
        return checked[name] if name in checked else np.asarray(given[name]).item()

    return {name: kept(name) for name in KEYWORDS if name in given}


def config(keywords: Keywords) -> dict[str, Any]:
    """As JSON holds them, and `fixed` reads them."""

    def stored(name: str, x: Any) -> Any:
        if name == "objective":
            return objectives.config(x)
        return configs.encode(x) if np.iscomplexobj(x) else np.asarray(x).tolist()

    return {name: stored(name, x) for name, x in keywords.items()}


def overridden(keywords: Keywords, others: Keywords) -> dict[str, Any]:
    """`keywords`, with `others` in their place. One kind of error replaces every other kind."""
    given = {name: x for name, x in others.items() if x is not None}
    stale = [*_ALL_ERRORS] if given.keys() & set(ERRORS) else []
    stale += ["is_exclusive"] if "serving" in given else []
    return {name: x for name, x in keywords.items() if name not in stale} | given


def without_errors(keywords: Keywords) -> dict[str, Any]:
    return {name: x for name, x in keywords.items() if name not in _ALL_ERRORS}


def as_dict(inputs: Any) -> dict[str, Any]:
    """The channel and the link parameters that an input holds."""
    if not isinstance(inputs, Mapping):
        return {"channel": inputs}
    if "channel" not in inputs or set(inputs) - {"channel", *_ARRAYS}:
        raise ValueError(
            f"An input must have 'channel', and may have {_ARRAYS}. Other link keywords go to the "
            f"constructor. Received: the entries {sorted(inputs)}"
        )
    return {name: value for name, value in inputs.items() if value is not None}


def as_input(inputs: Any, keywords: Keywords) -> Any:
    """A call's input and link keywords as one input. Keras refuses plain numbers there."""
    if not (keywords or isinstance(inputs, Mapping)):
        return to_numpy("H", inputs) if is_torch(inputs) else inputs
    given = as_dict(overridden(as_dict(inputs), keywords))
    return {"channel": as_input(given.pop("channel"), {})} | checked_arrays(given)


def checked_arrays(keywords: Keywords) -> dict[str, Any]:
    """Tensors as they are, and all else as checked arrays."""
    given = {name: x for name, x in keywords.items() if x is not None}
    return given | problems.check_keywords({x: given[x] for x in given if not _is_tensor(given[x])})


def _is_tensor(x: Any) -> bool:
    return isinstance(x, keras.KerasTensor) or tf.is_tensor(x)


def spelled_out(call: Method) -> Method:
    """Show Keras a `call`'s `**link` as one argument each: it refuses a mix of types in one."""
    own = [x for x in inspect.signature(call).parameters.values() if x.kind is not x.VAR_KEYWORD]
    link = [inspect.Parameter(x, inspect.Parameter.KEYWORD_ONLY, default=None) for x in KEYWORDS]
    call.__signature__ = inspect.Signature([*own, *link])  # type: ignore[attr-defined]
    return call
