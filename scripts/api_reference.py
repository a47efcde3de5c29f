"""Build docs/api.md from the docstrings: python scripts/api_reference.py > docs/api.md"""

import inspect
import re
import textwrap
from collections.abc import Iterator
from typing import Any

import keras_dufp as dufp

_SECTION = re.compile(r"^(Args|Returns|Raises|Attributes):\n((?:(?: {4}.*)?\n?)+)", re.MULTILINE)
_MEMBERS = {
    "UIDUFP": ("compile", "export", "layer_beamformers", "step_sizes"),
    "AdaptiveBeamformer": ("pretrained",),
}


def signature(name: str, item: Any) -> str:
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(
            item.__init__ if inspect.isclass(item) else item
        ).parameters.values()
        if parameter.name != "self"
    ]
    text = f"{name}{inspect.Signature(parameters)}"
    return "\n".join(textwrap.wrap(text, 96, subsequent_indent="    "))


def markdown(item: Any) -> str:
    def section(match: re.Match) -> str:
        title, body = match[1], textwrap.dedent(match[2]).strip()
        if title == "Returns":
            return f"Returns: {body}\n\n"
        entries = re.sub(r"^(\S[^:\n]*):", r"- `\1`:", body, flags=re.MULTILINE)
        return (
            ("" if title == "Args" else f"{title}:\n\n")
            + entries.replace("\n    ", "\n  ")
            + "\n\n"
        )

    return _SECTION.sub(section, inspect.getdoc(item) or "").strip()


def entry(name: str, item: Any, level: int) -> Iterator[str]:
    yield f"{'#' * level} `{name}`"
    if callable(item):
        yield f"```text\n{signature(name, item)}\n```"
    yield markdown(item)
    for member in _MEMBERS.get(name, ()):
        yield from entry(f"{name}.{member}", getattr(item, member), level + 1)


def page() -> Iterator[str]:
    yield "# API reference"
    yield (
        "`scripts/api_reference.py` builds this page from the docstrings. What it lists, with the "
        "methods of Keras, is the public interface; all else may change."
    )
    for module in (dufp, dufp.baselines, dufp.channels):
        yield f"## `{module.__name__}`"
        yield markdown(module)
        for name in module.__all__:
            if not inspect.ismodule(item := getattr(module, name)):
                yield from entry(name, item, 3)


if __name__ == "__main__":
    print(*page(), sep="\n\n")
