"""The source file and the header of a model, and running them as their users will."""

import copy
import re
from pathlib import Path

import tensorflow as tf

from keras_dufp.algebra import Bands
from keras_dufp.downlink.parameters import AXES
from keras_dufp.export import endpoints
from keras_dufp.export.c import library
from keras_dufp.export.c.interface import Interface, function_name, several_groups
from keras_dufp.export.c.source import source_of
from keras_dufp.export.child import Arrays
from keras_dufp.export.inputs import varies_by_band
from keras_dufp.export.runtimes import NotChecked
from keras_dufp.export.signature import CHANNEL
from keras_dufp.export.subject import Subject
from keras_dufp.files.errors import FilePath, about


def header_path(path: FilePath) -> Path:
    return Path(path).with_suffix(".h")


def check_name(path: FilePath) -> None:
    if Path(path).suffix.lower() != ".c":
        raise ValueError(about(path, "unsupported suffix; use .c"))
    if not re.fullmatch(r"[\w.+ -]+", Path(path).stem):
        raise ValueError(about(path, "C cannot include a header of this name; choose a plain one"))
    function_name(Path(path).stem)


class Files:
    """The texts for a source file at `path`, and for the header beside it."""

    def __init__(self, subject: Subject, path: FilePath) -> None:
        stem, self._header_name = Path(path).stem, header_path(path).name
        name, bands, traced = function_name(stem), _groups_in_lanes(subject), copy.copy(subject)
        traced.inputs = Interface(name, subject.inputs, {}).of_one_group(bands).inputs
        function = endpoints.serve_real(traced, rounds=False, bands=bands).get_concrete_function()
        outputs = {x: _of_carrier(spec, bands) for x, spec in traced.outputs.items()}
        self.interface = Interface(name, subject.inputs, outputs)
        self.header = self.interface.header(stem)
        self.source = source_of(function, self.interface, f'#include "{self._header_name}"', bands)

    def run(self, feeds: list[Arrays]) -> list[Arrays]:
        try:
            loaded = library.load(library.build(self.source, {self._header_name: self.header}))
        except (library.NoCompilerError, library.NotLoadedError, OSError) as error:
            raise NotChecked(str(error)) from None
        return library.run(loaded, self.interface, feeds)


def _of_carrier(spec: tf.TensorSpec, bands: Bands | None) -> tf.TensorSpec:
    """From the output of one group."""
    if bands is None or spec.shape.rank == 1:
        return spec
    return tf.TensorSpec([None, bands.length, *spec.shape[2:]], spec.dtype, spec.name)


def _groups_in_lanes(subject: Subject) -> Bands | None:
    """Only our own layers say what one group needs of the others. Else a lane holds a carrier."""
    is_ours = all(type(x).__module__.startswith("keras_dufp.") for x in subject.layers)
    if not is_ours or any(varies_by_band(name, subject.link) for name in AXES):
        return None
    return several_groups(subject.link, subject.inputs[CHANNEL].shape)
