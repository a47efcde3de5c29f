"""Notes on a tensor which problem it solves, as Keras notes a mask.

A layer can return only tensors. With this, a loss finds the iterates that led to a model's result,
and an export finds the floors that any of its outputs was to meet.
"""

from dataclasses import dataclass
from typing import Any

import tensorflow as tf

from keras_dufp.downlink.link import Link

_ATTRIBUTE = "_dufp_origin"


@dataclass
class Origin:
    link: Link


def noted(tensor: tf.Tensor, origin: Origin | None) -> tf.Tensor:
    setattr(tensor, _ATTRIBUTE, origin)
    return tensor


def origin_of(tensor: Any) -> Origin | None:
    return getattr(tensor, _ATTRIBUTE, None)
