"""Compares an export with Keras on a few inputs. Converters can be wrong in silence."""

import itertools
import warnings
from collections.abc import Callable, Iterator

import keras
import numpy as np
import tensorflow as tf

from keras_dufp.downlink import merit
from keras_dufp.downlink.parameters import AXES
from keras_dufp.export import signature
from keras_dufp.export.blame import ExportFailure
from keras_dufp.export.child import Arrays
from keras_dufp.export.runtimes import NotChecked
from keras_dufp.export.signature import SHORTFALL
from keras_dufp.export.trials import Original, normal, trials

# It takes batches and gives their outputs, both as real parts. An export with several functions
# gives the outputs of one after those of the other.
Run = Callable[[list[Arrays]], list[Arrays]]

# An output may be off by `_TOLERANCE` of its norm, plus `_MARGIN` times as much as Keras's own
# moves when the inputs change by `_NUDGE`, which is a few roundings.
_TOLERANCE, _MARGIN = 1e-3, 10
# Where a rounding tips one of a solver's choices, each nudge shows that only by chance.
_NUDGE, _MOST_NUDGES = 1e-6, 10
# Under a wider allowance than this, agreement would say nothing.
_WIDEST_ALLOWANCE = 0.1


def verify(original: Original, run: Run, alone: bool = True) -> None:
    """Runs an export on a batch, and if `alone` is set, on its first item.

    Raises:
        ExportFailure: If it does not run, or differs from Keras.
        NotChecked: If there was nothing to compare.
    """
    # A GPU's TF32 would part the two by more than the tolerance.
    with tf.device("CPU:0"):
        _verify(original, run, alone)


def _verify(original: Original, run: Run, alone: bool) -> None:
    rng, reason = np.random.default_rng(0), ""
    candidates = list(trials(original, rng))
    for inputs in candidates:
        batches = [inputs, *[{name: x[:1] for name, x in inputs.items()}] * alone]
        feeds = [tf.nest.map_structure(np.asarray, signature.split(x)) for x in batches]
        try:
            expected = [_keras(original, batch) for batch in batches]
        except (ValueError, tf.errors.OpError):
            continue
        reason = "in Keras the model is random, unstable or not finite on the test inputs"
        is_finite = all(np.isfinite(x).all() for x in expected[0].values())
        is_worth_running = is_finite or inputs is candidates[-1]
        if is_worth_running and _tells(original, inputs, expected, run(feeds), rng):
            return
    if not reason:
        run(feeds)
    raise NotChecked(
        reason or "in Keras the model refuses the test inputs; give an `example` of its inputs"
    )


def _tells(
    original: Original,
    inputs: Arrays,
    expected: list[Arrays],
    results: list[Arrays],
    rng: np.random.Generator,
) -> bool:
    """Whether enough rows could be compared. It raises if one of those differs."""
    count = len(next(iter(inputs.values())))
    # These are NaN in the rows for which Keras gives NaN, which leaves those out.
    allowances = {
        name: _TOLERANCE + _distance(name, x, x, _rows(x, count)) for name, x in expected[0].items()
    }

    def compare() -> None:
        cases = itertools.cycle(zip(expected, (count, 1), strict=False))
        for parts, (wanted, rows) in zip(results, cases, strict=False):
            for name, value in signature.join(wanted, parts).items():
                _compare(name, value.numpy(), wanted[name], allowances[name][:rows])

    least, moves = dict(allowances), _sensitivity(original, inputs, expected[0], rng)
    for nudges_left in reversed(range(_MOST_NUDGES + 1)):
        try:
            compare()
            break
        except ExportFailure:
            if not nudges_left:
                raise
        # Only now is the sensitivity worth a run of Keras.
        for name, move in next(moves).items():
            allowances[name] = np.maximum(allowances[name], least[name] + _MARGIN * move)
    return all((x < _WIDEST_ALLOWANCE).mean() >= 1 / 4 for x in allowances.values())


def _compare(name: str, value: np.ndarray, expected: np.ndarray, allowance: np.ndarray) -> None:
    if value.shape != expected.shape:
        raise ExportFailure(f"its `{name}` has the shape {value.shape}, not {expected.shape}")
    distance = _distance(name, value, expected, len(allowance))
    wrong = (allowance < _WIDEST_ALLOWANCE) & ~(distance <= allowance)
    if wrong.any():
        worst = distance[wrong].max()
        how = f"differ by {worst:.1%} from" if np.isfinite(worst) else "are not finite, unlike"
        raise ExportFailure(f"its values of `{name}` {how} those of Keras, so nothing was written")


def _sensitivity(
    original: Original, inputs: Arrays, outputs: Arrays, rng: np.random.Generator
) -> Iterator[Arrays]:
    """How far each row of Keras's own outputs moves under a few roundings, time after time.

    Whole numbers, such as bits, are exact. If the inputs are all such, the weights are nudged.
    """

    def nudged(x: np.ndarray) -> np.ndarray:
        return (x * (1 + _NUDGE * normal(rng, x.shape, np.iscomplexobj(x)))).astype(x.dtype)

    def is_rounded(x: np.ndarray) -> bool:
        return x.dtype.kind in "fc" and bool((x != x.round()).any())

    rounded = [name for name, x in inputs.items() if name not in AXES and is_rounded(x)]
    weights = [] if rounded else [x for x in original.weights if is_rounded(x.numpy())]
    count = len(next(iter(inputs.values())))
    while True:
        with keras.StatelessScope([(x, nudged(x.numpy())) for x in weights]):
            moved = _keras(original, inputs | {name: nudged(inputs[name]) for name in rounded})
        yield {x: _distance(x, moved[x], y, _rows(y, count)) for x, y in outputs.items()}


def _rows(output: np.ndarray, count: int) -> int:
    """An output with no batch axis counts as one row."""
    return count if output.shape[:1] == (count,) else 1


def _keras(original: Original, inputs: Arrays) -> Arrays:
    # The user did not choose these inputs, so should not be warned of their units.
    with warnings.catch_warnings(action="ignore"):
        return {
            name: x.numpy()
            for name, x in original(tf.nest.map_structure(tf.constant, inputs)).items()
        }


def _distance(name: str, value: np.ndarray, expected: np.ndarray, rows: int) -> np.ndarray:
    """For each row, relative to the expected norm."""
    value, expected = (x.astype(complex).reshape(rows, -1) for x in (value, expected))
    with np.errstate(all="ignore"):
        difference, norm = (np.linalg.norm(x, axis=1) for x in (value - expected, expected))
        if name == SHORTFALL:
            # It is a share, which jumps to 0 where the floors count as met.
            return np.maximum(difference - merit.TOLERANCE, 0)
        return difference / np.maximum(norm, np.finfo("float32").tiny)
