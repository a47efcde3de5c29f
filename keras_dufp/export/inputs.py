"""Works out what a model takes: from its `keras.Input`s, an example, or the sizes of a channel."""

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from keras_dufp.arguments import checks
from keras_dufp.arguments.link_keywords import ARRAYS
from keras_dufp.downlink.parameters import (
    AXES,
    TABLE,
    full_shape,
    group_size_of,
)
from keras_dufp.export import signature
from keras_dufp.export.signature import CHANNEL, Specs

# In the order of an export's arguments.
LINK_INPUTS = ARRAYS
# They are inputs only if a `keras.Input` or an example names them, so that a default of the model
# does not change what a server must send. The error is otherwise a variance.
ONLY_IF_NAMED = {"max_rate", "nmse"}

_NAME_BY_KERAS = re.compile(r"(input_layer|keras_tensor)(_\d+)?")


class Sizes(NamedTuple):
    """The sizes of a channel that the caller asked for."""

    bands: int | None = None
    antennas: int | None = None
    users: int | None = None

    def given(self) -> dict[str, int]:
        chosen = {name: x for name, x in self._asdict().items() if x is not None}
        return {name: checks.check_count(name, x) for name, x in chosen.items()}

    def shape(self, user_antennas: int) -> list[int | None]:
        """`[n, L, K N]` or `[n, F, L, K N]`, with None for what was left open."""
        bands = [] if self.bands is None else [self.bands]
        return [None, *bands, self.antennas, self.users and self.users * user_antennas]


def declared_inputs(model: keras.Model) -> Any:
    """The symbolic inputs of a functional or a built Sequential model, or None."""
    if isinstance(model, keras.Sequential):
        return getattr(model, "inputs", [None])[0]
    return model.input if isinstance(model, keras.Function) else None


def input_names(model: keras.Model, inputs: Any) -> list[str]:
    """For each leaf of `inputs`: its key, or else the name of its `keras.Input`, if it has one."""
    names, leaves = signature.names_in(inputs, "input"), tf.nest.flatten(inputs)
    if isinstance(inputs, Mapping):
        return names
    own = [getattr(x, "name", None) for x in leaves]
    own = [None if _NAME_BY_KERAS.fullmatch(name or "") else name for name in own]
    if len(leaves) == 1 and _is_like_channel(leaves[0]):
        outputs = tf.nest.flatten(getattr(model, "outputs", None))
        shapes = [tf.TensorShape(x.shape) for x in outputs if x is not None]
        keeps_shape = len(shapes) == 1 and shapes[0].is_compatible_with(leaves[0].shape)
        if keeps_shape or not own[0]:
            return [CHANNEL]
    return [signature.identifier(a) if a else b for a, b in zip(own, names, strict=True)]


def _is_like_channel(x: Any) -> bool:
    return tf.as_dtype(x.dtype).is_complex and len(x.shape) in (3, 4)


def checked_example(example: Any, declared: Any) -> Any:
    """As arrays, in the structure that the model takes."""
    arrays = tf.nest.map_structure(np.asarray, example)
    leaves = tf.nest.flatten(arrays)
    counts = {x.shape[:1] for x in leaves}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise ValueError(
            "`example` must be a batch of the model's inputs: arrays with the same first axis. "
            f"Received: the shapes {[x.shape for x in leaves][:8]}"
        )
    if declared is None:
        return arrays
    wanted = tf.nest.flatten(declared)
    is_keyed = isinstance(declared, Mapping) or isinstance(arrays, Mapping)
    fits = len(leaves) == len(wanted) and all(
        tf.TensorShape(x.shape[1:]).is_compatible_with(y.shape[1:])
        and (tf.as_dtype(x.dtype).is_complex or not np.iscomplexobj(y))
        for x, y in zip(wanted, leaves, strict=True)
    )
    if not fits or (
        is_keyed and signature.names_in(arrays, "") != signature.names_in(declared, "")
    ):
        expected, received = (tf.nest.map_structure(_described, x) for x in (declared, arrays))
        raise ValueError(f"`example` must be like {expected}. Received: {received}")
    return tf.nest.pack_sequence_as(declared, leaves)


def _described(x: Any) -> str:
    return f"{tf.as_dtype(x.dtype).name} {list(x.shape)}"


def channel_spec(
    fixed: tf.TensorShape, sizes: Sizes, seen: tuple | None, user_antennas: int
) -> tf.TensorSpec:
    """From what the model fixes, what the caller asked for, and the channels that it saw last."""
    asked = sizes.shape(user_antennas)
    if fixed.rank is None:
        fixed = tf.TensorShape([None] * len(asked))
    asked = [None] * (fixed.rank - len(asked)) + asked
    if not fixed.is_compatible_with(asked):
        *bands, rows, columns = fixed[1:]
        built = f"{rows} antennas and {columns and columns // user_antennas} users"
        built += f" on {bands[0]} bands" if bands else ", with no axis of bands" * bool(sizes.bands)
        raise ValueError(f"This model was built for {built}. Received: {_listed(sizes)}")
    shape = fixed.merge_with(asked).as_list()
    shape[-2:] = [a or b for a, b in zip(shape[-2:], seen or (None, None), strict=True)]
    if None in shape[-2:]:
        raise ValueError(
            "This model has seen no channels yet, so give `antennas` and `users` "
            "(--antennas, --users), or an `example` of its inputs."
        )
    if None in shape[1:]:
        raise ValueError("This model takes carriers, so give their number of `bands` (--bands).")
    return tf.TensorSpec(shape, tf.complex64, CHANNEL)


def link_spec(name: str, problem: Mapping[str, Any]) -> tf.TensorSpec:
    """A link parameter with a value for each channel of the problem, and for each of its bands."""
    return tf.TensorSpec(full_shape(name, problem), link_type(name), name)


def shared_specs(
    names: Collection[str], specs: Specs, link: Mapping[str, Any], fixed: Collection[str]
) -> dict[str, tf.TensorSpec]:
    """These link parameters of a carrier, with one value for all bands."""
    if not group_size_of(link):
        raise ValueError("`shared_by_bands` is for a model with `bands_per_precoder`.")
    known, shared = [name for name in LINK_INPUTS if name in specs], {}
    for name in [names] if isinstance(names, str) or not np.iterable(names) else names:
        if not isinstance(name, str) or name not in known:
            raise ValueError(
                f"`shared_by_bands` must name link parameters among the export's inputs, {known}. "
                f"Received: {name!r}"
            )
        own = specs[name].shape
        shape = [None, 1, *own[len(own) - len(AXES[name]) :]]
        if varies_by_band(name, link) or (name in fixed and own.as_list() != shape):
            raise ValueError(
                f"`shared_by_bands` gives `{name}` the shape {shape}, but the model or the "
                "`example` has a value for each band."
            )
        shared[name] = tf.TensorSpec(shape, specs[name].dtype, name)
    return shared


def varies_by_band(name: str, link: Mapping[str, Any]) -> bool:
    """Whether a model's own parameter has more than one value on the axis of bands."""
    shape = np.shape(link.get(name, 0))
    return len(shape) > len(AXES[name]) and shape[0] > 1


def link_type(name: str) -> tf.DType:
    return tf.complex64 if TABLE[name].is_complex else tf.float32


def check_sizes_occur(sizes: Sizes, specs: list[tf.TensorSpec], user_antennas: int) -> None:
    """For a model that takes no channel, sizes can only repeat those of an input or an output."""
    asked = sizes.shape(user_antennas)[1:]
    if not any(
        x.dtype.is_complex and x.shape[-len(asked) :].is_compatible_with(asked) for x in specs
    ):
        raise ValueError(
            "This model takes no channel, and its own inputs fix its sizes, so leave these out. "
            f"Received: {_listed(sizes)}"
        )


def _listed(sizes: Sizes) -> str:
    return ", ".join(f"{name}={x}" for name, x in sizes.given().items())
