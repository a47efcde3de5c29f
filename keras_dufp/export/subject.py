"""A model as an export sees it, be it one of ours or a stock Keras model."""

import functools
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_dufp.arguments import checks, problems
from keras_dufp.downlink.parameters import AXES, ERRORS, TABLE, group_size_of, user_antennas_of
from keras_dufp.export import inputs, signature
from keras_dufp.export.floors import shortfall_of
from keras_dufp.export.inputs import LINK_INPUTS, ONLY_IF_NAMED, Sizes
from keras_dufp.export.signature import BEAMFORMER, CHANNEL, SHORTFALL, Specs
from keras_dufp.layers.start import link_in


class Subject:
    """A model as a function from named inputs to named outputs, of fixed sizes but for the batch.

    Attributes:
        inputs, outputs: What the export takes and gives.
        link: The link parameters of the first layer that holds some.
        defaults: Those of them that are inputs. They come last among the inputs.
        example: The caller's values of some of the inputs.
        weights: The model's.
    """

    def __init__(
        self,
        model: keras.Model,
        antennas: int | None = None,
        users: int | None = None,
        bands: int | None = None,
        example: Any = None,
        shared_by_bands: Collection[str] = (),
    ) -> None:
        if not isinstance(model, keras.Model):
            raise ValueError(f"`model` must be a Keras model. Received: {type(model).__name__}")
        self.model, self._is_ours = model, hasattr(model, "serves_any_link")
        self.link = link_in(self.layers)
        self._check_link()
        self._structure: Any = CHANNEL
        self._outputs: Specs | None = None

        sizes = Sizes(**Sizes(bands, antennas, users).given())
        specs = self._read_inputs(sizes, example)
        if shared_by_bands:
            specs |= inputs.shared_specs(shared_by_bands, specs, self.link, self._fixed_inputs())
        self.defaults = {x: self.link[x] for x in LINK_INPUTS if x in specs and x in self.link}
        # The model's share of the gain gives this variance, so its default is no constant.
        self.has_share = self._is_ours and "nmse" in self.link and "error_variance" in specs
        last = [
            x
            for x in LINK_INPUTS
            if x in self.defaults or (x == "error_variance" and self.has_share)
        ]
        others = sorted((x for x in specs if x not in last), key=lambda x: x != CHANNEL)
        self.inputs: Specs = {name: specs[name] for name in (*others, *last)}

        if self._is_ours:
            model.adapt_to_size(*self.inputs[CHANNEL].shape[-2:])
        elif not model.built:
            self._probe(1)
        self.weights: list[keras.Variable] = model.weights
        if sizes.given() and CHANNEL not in specs:
            entries = [*self.inputs.values(), *self.outputs.values()]
            inputs.check_sizes_occur(sizes, entries, user_antennas_of(self.link))

    @property
    def layers(self) -> list[keras.Layer]:
        """The model, and every layer in it."""
        return list(_layers_in(self.model, set()))

    @property
    def outputs(self) -> Specs:
        """Any trace for the whole batch shows them, so this seldom needs one of its own."""
        if self._outputs is None:
            tf.function(self.__call__, autograph=False).get_concrete_function(dict(self.inputs))
        return self._outputs or {}

    def __call__(self, values: Mapping[str, Any]) -> dict[str, tf.Tensor]:
        """The model's outputs, for a value of each of `inputs`."""
        results = self._run(values)
        for name, x in results.items():
            if not x.shape[1:].is_fully_defined():
                results[name] = tf.ensure_shape(x, self._shapes[name])
        if next(iter(values.values())).shape[0] is None:
            self._outputs = {x: tf.TensorSpec(y.shape, y.dtype, x) for x, y in results.items()}
        return results

    def _run(self, values: Mapping[str, Any]) -> dict[str, tf.Tensor]:
        with self._keeping_size():
            result = self.model(tf.nest.map_structure(values.get, self._structure), training=False)
        leaves = tf.nest.flatten(result)
        if not leaves or not all(map(tf.is_tensor, leaves)):
            raise ValueError(f"`model` must give tensors. Received: {result!r:.80}")
        is_beamformer = not tf.nest.is_nested(result) and result.dtype.is_complex
        names = [BEAMFORMER] if is_beamformer else signature.names_in(result, "output")
        if (shortfall := shortfall_of(leaves, self.layers)) is not None:
            names, leaves = [*names, SHORTFALL], [*leaves, shortfall]
        entries = [*self.inputs.items(), *zip(names, leaves, strict=True)]
        signature.check_distinct((name, x.dtype) for name, x in entries)
        typed = (tf.cast(x, signature.carried_type(x.dtype)) for x in leaves)
        return dict(zip(names, typed, strict=True))

    @functools.cached_property
    def _shapes(self) -> dict[str, tf.TensorShape]:
        """Those of the outputs, for when tracing loses them: what two batch sizes share."""
        one, two = self._probe(1), self._probe(2)
        return {
            name: x.shape.most_specific_compatible_shape(two[name].shape) for name, x in one.items()
        }

    def _probe(self, count: int) -> dict[str, tf.Tensor]:
        """The outputs for inputs that are in range in any units."""

        def plain(name: str, spec: tf.TensorSpec) -> tf.Tensor:
            value = 0 if spec.dtype.is_complex or spec.dtype.is_integer else 1
            value = (
                self.example[name][0] if name in self.example else self.defaults.get(name, value)
            )
            return tf.cast(np.broadcast_to(value, [count, *spec.shape[1:]]), spec.dtype)

        with tf.init_scope(), warnings.catch_warnings(action="ignore"):
            return self._run({name: plain(name, spec) for name, spec in self.inputs.items()})

    def _read_inputs(self, sizes: Sizes, example: Any) -> dict[str, tf.TensorSpec]:
        """Also notes the structure in which the model takes them, and the example's values."""
        declared = inputs.declared_inputs(self.model)
        example = None if example is None else inputs.checked_example(example, declared)
        template = declared if declared is not None else example
        if template is None:
            specs = {CHANNEL: tf.TensorSpec(None, tf.complex64)}
        else:
            names = inputs.input_names(self.model, template)
            self._structure = tf.nest.pack_sequence_as(template, names)
            types = [signature.carried_type(x.dtype) for x in tf.nest.flatten(template)]
            signature.check_distinct(zip(names, types, strict=True))
            shaped = tf.nest.flatten(template if example is None else example)
            specs = {
                name: tf.TensorSpec([None, *x.shape[1:]], dtype, name)
                for name, x, dtype in zip(names, shaped, types, strict=True)
            }
        self.example: dict[str, np.ndarray] = {}
        if example is not None:
            self.example = dict(zip(specs, tf.nest.flatten(example), strict=True))
        if self._is_ours and CHANNEL not in specs:
            raise ValueError("`example` must be complex channels, or a dict with 'channel'.")
        if CHANNEL in specs and specs[CHANNEL].dtype.is_complex:
            specs |= self._downlink_inputs(specs, sizes)
        for name, spec in specs.items():
            if not spec.shape[1:].is_fully_defined():
                raise ValueError(
                    f"An export has fixed sizes, but the input `{name}` has the shape "
                    f"{spec.shape}. Give an `example` of the model's inputs."
                )
        return specs

    def _downlink_inputs(self, specs: Specs, sizes: Sizes) -> dict[str, tf.TensorSpec]:
        """The channel and the link parameters among the inputs, with all their sizes."""
        if (fixed := specs[CHANNEL].shape).rank is not None:
            checks.check_matrix_spec("H", fixed, "complex64", least_rank=3)
        seen = self.model.size if self._is_ours else None
        is_carrier = bool(group_size_of(self.link))
        if is_carrier and fixed.rank is None:
            fixed = tf.TensorShape([None] * 4)
        found = {CHANNEL: inputs.channel_spec(fixed, sizes, seen, user_antennas_of(self.link))}
        problem = self.link | found
        if self._is_ours and (len(found[CHANNEL].shape) > 3) != is_carrier:
            raise ValueError(
                "A model takes `bands` if it was made with `bands_per_precoder`, and not otherwise."
            )
        # A stock model may have inputs of its own under the names of a goal's keywords.
        names = [name for name in LINK_INPUTS if name in specs and TABLE[name].scope != "goal"]
        if self._is_ours and self.model.serves_any_link:
            problems.check_shapes(problem)
            own = self.link.keys() - ONLY_IF_NAMED
            own |= {"error_variance"} if "nmse" in self.link.keys() - specs.keys() else set()
            own -= set(ERRORS) if specs.keys() & set(ERRORS) else set()
            names = [name for name in LINK_INPUTS if name in specs or name in own]
            self._structure = {name: name for name in (CHANNEL, *names)}
        for name in names:
            is_fixed = name in specs and specs[name].shape[1:].is_fully_defined()
            shape = specs[name].shape if is_fixed else inputs.link_spec(name, problem).shape
            found[name] = tf.TensorSpec(shape, inputs.link_type(name), name)
        return found

    def _fixed_inputs(self) -> list[str]:
        """Those whose shapes a `keras.Input` or the example has settled."""
        is_declared = inputs.declared_inputs(self.model) is not None
        return tf.nest.flatten(self._structure) if is_declared else list(self.example)

    def _check_link(self) -> None:
        for name in self.link.keys() & LINK_INPUTS:
            if np.ndim(self.link[name]) > len(AXES[name]) + bool(group_size_of(self.link)):
                raise ValueError(
                    f"A model whose `{name}` has batch axes cannot serve any batch size. "
                    f"Received: {name} of shape {np.shape(self.link[name])}"
                )

    @contextmanager
    def _keeping_size(self) -> Iterator[None]:
        """An export's own channels do not count as the last that the model saw."""
        if not self._is_ours:
            yield
            return
        size = self.model.size
        self.model.size = tuple(self.inputs[CHANNEL].shape[-2:])
        try:
            yield
        finally:
            self.model.size = size


def _layers_in(value: Any, visited: set[int]) -> Iterator[keras.Layer]:
    """Keras lists the layers of a model, but not those that a layer holds in its attributes."""
    if id(value) in visited:
        return
    if isinstance(value, keras.Layer):
        visited.add(id(value))
        yield value
        inner = [*(value.layers if isinstance(value, keras.Model) else ()), *vars(value).values()]
    elif isinstance(value, Mapping | list | tuple | set):
        visited.add(id(value))
        inner = list(value.values() if isinstance(value, Mapping) else value)
    else:
        return
    for each in inner:
        yield from _layers_in(each, visited)
