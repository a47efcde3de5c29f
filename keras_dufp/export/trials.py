"""The inputs on which an export is compared with Keras."""

from collections.abc import Iterator, Mapping
from typing import Any, Protocol

import keras
import numpy as np
import tensorflow as tf

from keras_dufp.arguments.keywords import with_defaults
from keras_dufp.arguments.units import total_power
from keras_dufp.downlink.parameters import AXES, KEYWORDS, TABLE, user_antennas_of
from keras_dufp.export.child import Arrays
from keras_dufp.export.signature import CHANNEL, Specs

# Large items, such as whole carriers, take long in Keras, and each of them already shows much.
_MOST_ITEMS, _FEWEST_ITEMS, _ENTRIES = 12, 2, 2**17
_SNR_DB, _USERS_SPREAD_DB = (0, 25), (-5, 5)
# Each floor, and the caps that it must stay under.
_CAPS = {"min_rate": ("demand", "max_rate"), "probe_floor": ("probe_cap",)}
# For those that the model has no value of its own for.
_USUAL_FLOOR, _USUAL_CAP = 0.5, 4.0
# As a share of the least gain.
_USUAL_ERROR = 0.5


class Original(Protocol):
    """What an export is to equal: a `Subject`, whose attributes these are, or a solver's kernel."""

    inputs: Specs
    link: dict[str, Any]
    example: Arrays
    weights: list[keras.Variable]

    def __call__(self, values: Mapping[str, Any]) -> dict[str, tf.Tensor]: ...


def trials(original: Original, rng: np.random.Generator) -> Iterator[Arrays]:
    """Batches to try in turn. The second is for a model that needs its real inputs positive."""
    specs, link = original.inputs, original.link
    entries = sum(spec.shape[1:].num_elements() for spec in specs.values())
    count = int(np.clip(_ENTRIES // max(entries, 1), _FEWEST_ITEMS, _MOST_ITEMS))
    values = {name: _drawn(name, spec, count, link, rng) for name, spec in specs.items()}
    given = {name: x.take(np.arange(count), 0, mode="wrap") for name, x in original.example.items()}
    free = [name for name in values if name not in (*AXES, *given)]
    for name in filter(lambda name: np.iscomplexobj(values[name]), free):
        values[name] *= np.sqrt(_gains(name, values[name].shape, link, rng))
    types = {name: spec.dtype.as_numpy_dtype for name, spec in specs.items()}
    values = {name: x.astype(types[name]) for name, x in (values | given).items()}
    yield values
    if signed := [name for name in free if values[name].dtype.kind == "f"]:
        yield values | {name: abs(values[name]) for name in signed}


def normal(rng: np.random.Generator, shape: list | tuple, is_complex: bool) -> np.ndarray:
    if not is_complex:
        return rng.normal(size=shape)
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def _drawn(
    name: str, spec: tf.TensorSpec, count: int, link: Arrays, rng: np.random.Generator
) -> np.ndarray:
    """A link parameter gets other values than the model's own, which shows if it is ignored."""
    shape = [count, *spec.shape[1:]]
    if not (spec.dtype.is_floating or spec.dtype.is_complex):
        return rng.integers(2, size=shape)
    if name not in AXES:
        return normal(rng, shape, spec.dtype.is_complex)
    if name == "objective_values":
        # Others may not suit the formula, and all items share them.
        return np.broadcast_to(link[name], shape)
    if name == "probes":
        return _probes(shape, link, spec.dtype.is_complex, rng)
    # Floors only fall and caps only rise, so they stay in order.
    if name in _CAPS:
        return np.broadcast_to(_floor(name, link), shape) * rng.uniform(0.5, 1, shape)
    if TABLE[name].check == "bound":
        return np.broadcast_to(_cap(name, link), shape) * rng.uniform(1, 2, shape)
    usual = with_defaults({}) | {"error_variance": _USUAL_ERROR * _least_gain(link, 1).min()}
    if name == "error_covariance":
        value = link.get(name, usual["error_variance"] * np.eye(shape[-1]))
        return np.broadcast_to(value, shape) * rng.uniform(0.5, 2, (*shape[:-2], 1, 1))
    value = np.broadcast_to((usual | link).get(name, 1.0), shape)
    return rng.permuted(value, axis=-2) if name == "serving" else value * rng.uniform(0.5, 2, shape)


def _probes(shape: list, link: Arrays, is_complex: bool, rng: np.random.Generator) -> np.ndarray:
    if "probes" in link:
        return np.broadcast_to(link["probes"], shape) * rng.uniform(0.5, 2, (*shape[:-2], 1, 1))
    x = normal(rng, shape, is_complex)
    is_square = len(shape) > 3 and shape[-1] == shape[-2]
    return x @ x.conj().mT / shape[-1] if is_square else x


def _floor(name: str, link: Arrays) -> Any:
    least = min([_USUAL_FLOOR, *(np.min(link[x]) for x in _CAPS[name] if x in link)])
    is_on = np.asarray(link.get("weights", 1) if name == "min_rate" else 1) > 0
    return link.get(name, least * is_on)


def _cap(name: str, link: Arrays) -> Any:
    floors = (np.max(link[x]) for x, caps in _CAPS.items() if name in caps and x in link)
    return link.get(name, max([_USUAL_CAP, *floors]))


def _gains(name: str, shape: tuple[int, ...], link: Arrays, rng: np.random.Generator) -> np.ndarray:
    """The mean squares of a complex input in the model's own units, from weak to strong."""
    level = 10 ** (rng.uniform(*_SNR_DB, (shape[0], 1)) / 10)
    floor = _least_gain(link, shape[-2] if name == CHANNEL else 1)
    size, inner = user_antennas_of(link), tuple(range(1, len(shape)))
    users, spare = divmod(shape[-1], size)
    if name != CHANNEL or spare or floor.size not in (1, users):
        return np.expand_dims(floor.mean() * level[:, 0], inner)
    gain = floor * level * 10 ** (rng.uniform(*_USERS_SPREAD_DB, (shape[0], users)) / 10)
    # Programs pad with zero channels to serve fewer users.
    gain[-1, 1:2] = 0
    return np.expand_dims(np.repeat(gain, size, -1), inner[:-1])


def _least_gain(link: Arrays, antennas: int) -> np.ndarray:
    """The gain of each user that stands out of neither the noise nor the error."""
    if "error_profile" in link:
        link = link | {"error_variance": link["error_profile"].mean(-1)}
    link = with_defaults({name: link[name] for name in KEYWORDS if name in link})
    error = link.get("error_variance", 0.0)
    if "error_covariance" in link:
        error = np.diagonal(link["error_covariance"], 0, -2, -1).real.mean(-1)
    # The layers before the link's may change the number of antennas.
    limits = np.size(link.get("antenna_power", 1))
    channel = np.empty((limits if limits > 1 else antennas, user_antennas_of(link)))
    power = total_power(link | {"channel": channel})[..., None]
    floor = np.maximum(link["noise"] / power, error)
    return floor.reshape(-1, floor.shape[-1]).mean(0)
