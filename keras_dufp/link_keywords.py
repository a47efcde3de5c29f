"""The link keywords that a layer or a loss is made with."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from keras_dufp import checks, problems
from keras_dufp.channels import configs
from keras_dufp.downlink.parameters import AXES, CELL, PARAMETERS

NAMES = (*PARAMETERS, *CELL)
ERRORS = ("error_variance", "error_covariance")

_TYPES = {"error_covariance": complex, "serving": bool}

Method = TypeVar("Method", bound=Callable)


class LinkKeywords:
    """Checked copies of the keywords that are given. Keras would track a plain dict."""

    def __init__(self, keywords: Mapping[str, Any]) -> None:
        given = {name: x for name, x in keywords.items() if x is not None}
        for name, value in given.items():
            checks.check_fixed(name, value)
        if isinstance(given.get("error_covariance"), Mapping):
            given["error_covariance"] = configs.decode(given["error_covariance"])
        checked = problems.check_keywords(given)
        # Settings stay as they were given, even those that change nothing by themselves.
        self._values = {
            name: np.array(checked[name], _TYPES.get(name, float))
            if name in AXES
            else np.asarray(given[name]).tolist()
            for name in NAMES
            if name in given
        }

    def values(self) -> dict[str, Any]:
        return dict(self._values)

    def config(self) -> dict[str, Any]:
        return {
            name: configs.encode(x) if np.iscomplexobj(x) else np.asarray(x).tolist()
            for name, x in self._values.items()
        }


def overridden(keywords: Mapping[str, Any], others: Mapping[str, Any]) -> dict[str, Any]:
    """`keywords`, with `others` in their place. One kind of error replaces the other kind too."""
    given = {name: x for name, x in others.items() if x is not None}
    replaced = () if given.keys().isdisjoint(ERRORS) else ERRORS
    return {name: x for name, x in keywords.items() if name not in replaced} | given


def take(kwargs: dict[str, Any]) -> dict[str, Any]:
    """Move the link keywords out of a constructor's `kwargs`."""
    return {name: kwargs.pop(name) for name in NAMES if name in kwargs}


def spelled_out(call: Method) -> Method:
    """Show Keras a `call`'s `**link` as one argument each: it refuses tensors mixed with numbers."""
    own = [x for x in inspect.signature(call).parameters.values() if x.kind is not x.VAR_KEYWORD]
    link = [inspect.Parameter(x, inspect.Parameter.KEYWORD_ONLY, default=None) for x in NAMES]
    call.__signature__ = inspect.Signature([*own, *link])  # type: ignore[attr-defined]
    return call
