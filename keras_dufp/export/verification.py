"""Compares an export with Keras on a few inputs. Converters can be wrong in silence."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from keras_dufp.export import signature
from keras_dufp.export.blame import ExportFailure
from keras_dufp.export.child import Arrays
from keras_dufp.export.inputs import LINK_INPUTS
from keras_dufp.export.runtimes import NotChecked
from keras_dufp.export.subject import Subject
from keras_dufp.export.trials import NUM_CHANNELS, normal, trials

# An output may be off by `_TOLERANCE` of its norm, plus `_MARGIN` times as much as Keras's own
# moves when the inputs change by `_NUDGE`, which is a few roundings.
_TOLERANCE, _MARGIN = 1e-3, 10
_NUDGE, _NUM_NUDGES = 1e-6, 3
# Under a wider allowance than this, agreement would say nothing.
_WIDEST_ALLOWANCE = 0.1


class _Reference(NamedTuple):
    """A batch, what Keras gives for it, and how far each row of each output may be from that."""

    inputs: Arrays
    outputs: Arrays
    allowances: Arrays

    def is_telling(self) -> bool:
        """This also leaves out the rows for which Keras gives NaN."""
        return all((x < _WIDEST_ALLOWANCE).mean() >= 1 / 4 for x in self.allowances.values())


def verify(subject: Subject, run: Callable[[list[Arrays]], list[Arrays]], counts: tuple) -> None:
    """Runs an export on batches of these sizes. `run` takes and gives their real parts.

    Raises:
        ExportFailure: If it does not run, or differs from Keras.
        NotChecked: If there was nothing to compare.
    """
    inputs, reference = _reference(subject, np.random.default_rng(0))
    batches = [{name: x[:count] for name, x in inputs.items()} for count in counts]
    outputs = run([tf.nest.map_structure(np.asarray, signature.split(x)) for x in batches])
    advice = "give an `example` of its inputs"
    if reference is None:
        raise NotChecked(f"in Keras the model refuses the test inputs; {advice}")
    for count, batch, parts in zip(counts, batches, outputs, strict=True):
        expected = reference.outputs if count == NUM_CHANNELS else _keras(subject, batch)
        for name, value in signature.join(expected, parts).items():
            _compare(name, value.numpy(), expected[name], reference.allowances[name][:count])
    if not reference.is_telling():
        raise NotChecked("in Keras the model is random, unstable or not finite on the test inputs")


def _compare(name: str, value: np.ndarray, expected: np.ndarray, allowance: np.ndarray) -> None:
    if value.shape != expected.shape:
        raise ExportFailure(f"its `{name}` has the shape {value.shape}, not {expected.shape}")
    distance = _distance(value, expected, len(allowance))
    wrong = (allowance < _WIDEST_ALLOWANCE) & ~(distance <= allowance)
    if wrong.any():
        worst = distance[wrong].max()
        how = f"differ by {worst:.1%} from" if np.isfinite(worst) else "are not finite, unlike"
        raise ExportFailure(f"its values of `{name}` {how} those of Keras, so nothing was written")


def _reference(subject: Subject, rng: np.random.Generator) -> tuple[Arrays, _Reference | None]:
    """The first trial that tells, or else the last that Keras takes."""
    reference = None
    for inputs in trials(subject, rng):
        try:
            outputs = _keras(subject, inputs)
            moves = _sensitivity(subject, inputs, outputs, rng)
        except (ValueError, tf.errors.OpError):
            continue
        allowances = {name: _TOLERANCE + _MARGIN * x for name, x in moves.items()}
        if (reference := _Reference(inputs, outputs, allowances)).is_telling():
            break
    return reference.inputs if reference else inputs, reference


def _sensitivity(
    subject: Subject, inputs: Arrays, outputs: Arrays, rng: np.random.Generator
) -> Arrays:
    """How far each row of Keras's own outputs moves under a few roundings.

    Whole numbers, such as bits, are exact. If the inputs are all such, the weights are nudged.
    """

    def nudged(x: np.ndarray) -> np.ndarray:
        return (x * (1 + _NUDGE * normal(rng, x.shape, np.iscomplexobj(x)))).astype(x.dtype)

    def is_rounded(x: np.ndarray) -> bool:
        return x.dtype.kind in "fc" and bool((x != x.round()).any())

    rounded = [name for name, x in inputs.items() if name not in LINK_INPUTS and is_rounded(x)]
    weights = [] if rounded else [x for x in subject.model.weights if is_rounded(x.numpy())]
    moves = []
    for _ in range(_NUM_NUDGES):
        with keras.StatelessScope([(x, nudged(x.numpy())) for x in weights]):
            moved = _keras(subject, inputs | {name: nudged(inputs[name]) for name in rounded})
        moves.append({name: _distance(moved[name], x, _rows(x)) for name, x in outputs.items()})
    return {name: np.max([move[name] for move in moves], 0) for name in outputs}


def _rows(output: np.ndarray) -> int:
    """An output with no batch axis counts as one row."""
    return NUM_CHANNELS if output.shape[:1] == (NUM_CHANNELS,) else 1


def _keras(subject: Subject, inputs: Arrays) -> Arrays:
    # The user did not choose these inputs, so should not be warned of their units.
    with warnings.catch_warnings(action="ignore"):
        return {
            name: x.numpy()
            for name, x in subject(tf.nest.map_structure(tf.constant, inputs)).items()
        }


def _distance(value: np.ndarray, expected: np.ndarray, rows: int) -> np.ndarray:
    """For each row, relative to the expected norm."""
    value, expected = (x.astype(complex).reshape(rows, -1) for x in (value, expected))
    with np.errstate(all="ignore"):
        difference, norm = (np.linalg.norm(x, axis=1) for x in (value - expected, expected))
        return difference / np.maximum(norm, np.finfo("float32").tiny)
