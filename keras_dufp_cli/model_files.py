"""Opens `.keras` files in Keras's safe mode, after a look at what they declare."""

import json
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import keras

from keras_dufp.files.errors import about

_MOST_BYTES = 2**30
_MOST = {"num_layers": 256, "num_steps": 256, "units": 1024, "filters": 1024, "num_draws": 10**7}
_MOST_DLUI_USERS = 512
_MOST_STACKED = 4096

_KERAS_MODULE = re.compile(
    r"keras\.(src\.)?(layers|models|ops|activations|initializers|regularizers|constraints|losses"
    r"|metrics|dtype_policies)(\.\w+)*"
)
_KERAS_CLASSES = ("Sequential", "Model", "Functional", "DTypePolicy")
# These layers of Keras run code or read files that the archive names.
_REACHES_OUTSIDE = re.compile("Lambda|TFSMLayer|Torch|Jax|Flax|Lookup|TextVectorization")


def load_model(path: str) -> keras.Model:
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(about(path, "there is no such model file"))
    if file.suffix != ".keras":
        raise ValueError(about(path, "a model must be a .keras file"))
    try:
        _check_declarations(file)
        return keras.saving.load_model(file.resolve(), compile=False, safe_mode=True)
    except Exception as error:
        # A damaged archive raises errors of many types, in zipfile, json, h5py and Keras.
        cause = " ".join(str(error).split())[:200]
        raise ValueError(about(path, f"cannot be loaded as a model: {cause}")) from error


def _check_declarations(file: Path) -> None:
    with zipfile.ZipFile(file) as archive:
        if (size := sum(entry.file_size for entry in archive.infolist())) > _MOST_BYTES:
            raise ValueError(f"it unpacks to {size} bytes, past the limit of {_MOST_BYTES}")
        saved = json.loads(archive.read("config.json"))
    # The optimiser and the loss are never made.
    nodes = list(_dicts_in(saved | {"compile_config": None}))
    for node in nodes:
        for name, most in _MOST.items():
            if isinstance(node.get(name), int | float) and node[name] > most:
                raise ValueError(f"it declares {name}={node[name]}, past the limit of {most}")
        if "class_name" in node:
            _check_object(node)
    stacked = sum(len(node.get("order") or node.get("layers") or ()) for node in nodes)
    if stacked > _MOST_STACKED:
        raise ValueError(f"it stacks {stacked} layers, past the limit of {_MOST_STACKED}")
    if (size := 4 * sum(map(_dense_weights, nodes))) > _MOST_BYTES:
        raise ValueError(f"it declares {size} bytes of weights, past the limit of {_MOST_BYTES}")


def _dicts_in(value: Any) -> Iterator[dict[str, Any]]:
    if isinstance(value, dict):
        yield value
        value = list(value.values())
    for item in value if isinstance(value, list) else ():
        yield from _dicts_in(item)


def _check_object(node: dict[str, Any]) -> None:
    name, module = node["class_name"], node.get("module") or ""
    if module.partition(".")[0] == "keras_dufp":
        is_known = str(node.get("registered_name")).startswith("keras_dufp>")
    elif module == "keras":
        is_known = name in _KERAS_CLASSES
    elif module:
        is_known = bool(_KERAS_MODULE.fullmatch(module)) and not _REACHES_OUTSIDE.search(name)
    else:
        # Keras writes plain values, such as tuples and tensors, as `__tuple__` and so on.
        is_known = name.startswith("__") and name != "__lambda__"
    if not is_known:
        raise ValueError(
            f"it holds a {name}, but the command opens only our layers and those of Keras that "
            "run no code of the file's; load it in Python"
        )
    size = node["config"].get("size") if name == "DLUI" else None
    if size and size[1] > _MOST_DLUI_USERS:
        raise ValueError(f"it declares {size[1]} users, past the limit of {_MOST_DLUI_USERS}")


def _dense_weights(node: dict[str, Any]) -> int:
    """Keras allocates a layer's kernel from what it declares, before it reads any weights."""
    if node.get("class_name") != "Dense":
        return 0
    shape = (node.get("build_config") or {}).get("input_shape") or [0]
    return shape[-1] * node["config"]["units"]
