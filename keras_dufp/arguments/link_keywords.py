"""The link keywords that a layer or a loss is made with, and those that one call gives."""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import keras
import numpy as np
import tensorflow as tf

from keras_dufp.arguments import checks, configs, objectives
from keras_dufp.arguments.keywords import check_keywords, merged
from keras_dufp.arguments.torch_tensors import is_torch, to_numpy
from keras_dufp.downlink.parameters import AXES, KEYWORDS, TABLE, Keywords

# What a dict input may hold beside the channel.
ARRAYS = tuple(name for name in KEYWORDS if name in AXES)
_TYPES = {"covariance": complex, "hermitian": complex, "mask": bool}

Method = TypeVar("Method", bound=Callable)


def take(kwargs: dict[str, Any]) -> dict[str, Any]:
    """Move the link keywords out of `kwargs`."""
    return {name: kwargs.pop(name) for name in KEYWORDS if name in kwargs}


def fixed(keywords: Keywords) -> dict[str, Any]:
    """Checked copies of the keywords that are given, to keep."""
    given = merged(keywords)
    for name, value in given.items():
        checks.check_fixed(name, value)
        if TABLE[name].is_complex and isinstance(value, Mapping):
            given[name] = configs.decode(value)
    checked = check_keywords({name: given[name] for name in KEYWORDS if name in given})
    return {
        name: np.array(x, _TYPES.get(TABLE[name].check, float)) if name in AXES else x
        for name, x in checked.items()
    }


def config(keywords: Keywords) -> dict[str, Any]:
    """As JSON holds them, and `fixed` reads them. `migrations` knows it by its key `nmse`."""

    def stored(name: str, x: Any) -> Any:
        if name == "objective":
            return objectives.config(x)
        return configs.encode(x) if np.iscomplexobj(x) else np.asarray(x).tolist()

    return {"nmse": None} | {name: stored(name, x) for name, x in keywords.items()}


def as_dict(inputs: Any) -> dict[str, Any]:
    """The channel and the link parameters that an input holds."""
    if not isinstance(inputs, Mapping):
        return {"channel": inputs}
    if "channel" not in inputs or set(inputs) - {"channel", *ARRAYS}:
        raise ValueError(
            f"An input must have 'channel', and may have {ARRAYS}. Other link keywords go to the "
            f"constructor. Received: the entries {sorted(inputs)}"
        )
    return merged(inputs)


def as_input(inputs: Any, keywords: Keywords) -> Any:
    """A call's input and link keywords as one input. Keras refuses plain numbers there."""
    if not (keywords or isinstance(inputs, Mapping)):
        return to_numpy("H", inputs) if is_torch(inputs) else inputs
    given = as_dict(merged(as_dict(inputs), keywords))
    return {"channel": as_input(given.pop("channel"), {})} | checked_arrays(given)


def checked_arrays(keywords: Keywords) -> dict[str, Any]:
    """Tensors as they are, and all else as checked arrays."""
    given = merged(keywords)
    return given | check_keywords({x: given[x] for x in given if not _is_tensor(given[x])})


def _is_tensor(x: Any) -> bool:
    return isinstance(x, keras.KerasTensor) or tf.is_tensor(x)


def spelled_out(function: Method) -> Method:
    """Show `**link` as one argument each: to editors, and to Keras, which refuses a mix in one.

    `{link}` in the docstring becomes their meanings.
    """
    own = inspect.signature(function).parameters
    named = [x for x in own.values() if x.kind is not x.VAR_KEYWORD]
    kind = inspect.Parameter.KEYWORD_ONLY
    link = [inspect.Parameter(x, kind, default=None) for x in KEYWORDS if x not in own]
    function.__signature__ = inspect.Signature([*named, *link])  # type: ignore[attr-defined]
    if function.__doc__:
        function.__doc__ = inspect.cleandoc(function.__doc__).replace(
            "    {link}", "\n".join(map(_described, KEYWORDS))
        )
    return function


def _described(name: str) -> str:
    shape = f" It broadcasts to `[{', '.join(['...', *AXES[name]])}]`." if name in AXES else ""
    text = f"{name}: {TABLE[name].meaning}{shape}"
    return textwrap.fill(text, 96, initial_indent=" " * 4, subsequent_indent=" " * 8)
