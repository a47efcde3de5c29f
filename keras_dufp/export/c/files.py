"""The source file and the header of a model, and running them as their users will."""

import re
from pathlib import Path

from keras_dufp.export import endpoints, signature
from keras_dufp.export.c import library
from keras_dufp.export.c.interface import Interface, function_name
from keras_dufp.export.c.source import source_of
from keras_dufp.export.child import Arrays
from keras_dufp.export.runtimes import NotChecked
from keras_dufp.export.subject import Subject
from keras_dufp.files import check_output
from keras_dufp.files.errors import FilePath, about

FAIR_CARRIER = (
    "C puts the groups of a carrier side by side in a vector, but a fair objective ties them "
    "together. Use the sum objective, and update `weights` from slot to slot as a scheduler does."
)


def header_path(path: FilePath) -> Path:
    return Path(path).with_suffix(".h")


def check_paths(path: FilePath, overwrite: bool) -> None:
    check_output(path, overwrite=overwrite, suffixes=[".c"])
    if not re.fullmatch(r"[\w.+ -]+", Path(path).stem):
        raise ValueError(about(path, "C cannot include a header of this name; choose a plain one"))
    function_name(Path(path).stem)
    check_output(header_path(path), overwrite=overwrite)


class Files:
    """The texts for a source file at `path`, and for the header beside it."""

    def __init__(self, subject: Subject, path: FilePath) -> None:
        function = endpoints.serve_real(subject).get_concrete_function()
        stem, self._header_name = Path(path).stem, header_path(path).name
        self.interface = Interface(function_name(stem), subject.inputs, subject.outputs)
        self.header = self.interface.header(stem)
        self.source = source_of(function, self.interface, f'#include "{self._header_name}"')

    def run(self, feeds: list[Arrays]) -> list[Arrays]:
        try:
            loaded = library.load(library.build(self.source, {self._header_name: self.header}))
        except (library.NoCompilerError, OSError) as error:
            raise NotChecked(str(error)) from None
        inputs = (signature.join(self.interface.inputs, feed) for feed in feeds)
        return [signature.split(library.Call(loaded, self.interface, x)()) for x in inputs]
