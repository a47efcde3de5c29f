"""The trained weights that come with the package."""

from importlib import resources

import numpy as np

_FOLDER = resources.files("keras_dufp.solvers")
# By whether they are for the paper's cell, and whether they are for the effort "fast".
WEIGHTS_FILES = {
    (True, False): _FOLDER / "adaptive_weights.npz",
    (True, True): _FOLDER / "adaptive_weights_fast.npz",
    (False, False): _FOLDER / "cell_weights.npz",
    (False, True): _FOLDER / "cell_weights.npz",
}
# For real cells, "fast" takes these two of the four layers: the best pair on generated cells.
_FAST_CELL_LAYERS = (1, 3)


def shipped_kernels(
    is_textbook: bool, is_fast: bool, fast_cell_layers: tuple[int, ...] = _FAST_CELL_LAYERS
) -> dict[str, np.ndarray]:
    source = WEIGHTS_FILES[is_textbook, is_fast]
    with source.open("rb") as file, np.load(file, allow_pickle=False) as stored:
        layers = list(fast_cell_layers) if is_fast and not is_textbook else slice(None)
        return {name: stored[name][layers] for name in stored}
