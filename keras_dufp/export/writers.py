"""SavedModel, ONNX and LiteRT writers."""

import logging
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tensorflow as tf

from keras_dufp.algebra import replay
from keras_dufp.algebra.tracing import for_runtime
from keras_dufp.export import child, endpoints, isolation, objectives, refusals, workarounds
from keras_dufp.export.blame import ExportFailure
from keras_dufp.export.lowering import is_complex, without_complex
from keras_dufp.export.rewriting import rewrite
from keras_dufp.export.shortening import shortened
from keras_dufp.export.signature import PLAIN_SIGNATURE, XLA_SIGNATURE
from keras_dufp.export.subject import Subject
from keras_dufp.export.uncompiling import without_xla

_ONNX_OPSET = 17
_ONNX_FLOATS = (1, 11)  # The codes of float32 and float64.
_BROADCASTING = (
    *("Add", "AddV2", "Sub", "Mul", "RealDiv", "Maximum", "Minimum"),
    *("Greater", "GreaterEqual", "Less", "LessEqual"),
)
_BACKUPS_VARIABLE = "TF2ONNX_CATCH_ERRORS"


def write_saved_model(subject: Subject, path: Path, jit_compile: bool) -> None:
    plain = endpoints.serve_real(subject, rounds=True)
    refusals.refuse_python(plain.get_concrete_function().graph)
    module = tf.Module()
    module.captured = list(plain.get_concrete_function().variables)
    signatures = {PLAIN_SIGNATURE: (plain := without_xla(plain))}
    module.serve_real = endpoints.serve_real(subject, True, jit_compile) if jit_compile else plain
    module.serve = signatures["serve"] = endpoints.serve(subject, module.serve_real)
    if jit_compile:
        signatures[XLA_SIGNATURE] = module.serve_real
    tf.saved_model.save(module, str(path), signatures)


def write_onnx(subject: Subject, path: Path) -> None:
    try:
        import tf2onnx  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "ONNX export needs tf2onnx. Run `pip install tf2onnx onnxruntime`, or "
            "`pip install '.[onnx]'` in the keras-dufp checkout."
        ) from error
    _write_onnx(_real_function(subject, True, lambda x: _write_onnx(x, path)), path)


def _write_onnx(function: Any, path: Path) -> None:
    import tf2onnx

    def convert() -> Any:
        options = {"opset": _ONNX_OPSET, "custom_rewriter": [_select_with_where, _widen_scalars]}
        return tf2onnx.convert.from_function(function, function.input_signature, **options)[0]

    with _logged_errors("tf2onnx") as errors:
        try:
            converted = _without_backups(convert) or convert()
        except Exception as error:
            errors.append(str(error))
    if errors:
        missing = re.search(r"op \[\S+ (\w+)\] is not supported", errors[0])
        reason = f"it has no {missing[1]}" if missing else f"the converter failed: {errors[0]}"
        raise ExportFailure(reason, errors[0])
    _name_inputs(converted.graph, [spec.name for spec in function.input_signature])
    path.write_bytes(converted.SerializeToString())


def write_litert(subject: Subject, path: Path) -> None:
    if any(layer.variable_dtype in ("float64", "complex128") for layer in subject.layers):
        raise ValueError("LiteRT cannot compute in float64. Export a float32 model, or to ONNX.")
    _write_litert(_real_function(subject, False, lambda x: _write_litert(x, path)), path)


def _write_litert(function: Any, path: Path) -> None:
    module = tf.Module()
    module.serve_real = rewrite(function, workarounds.for_litert)
    # Only from a SavedModel does the converter keep the names of inputs and outputs.
    with tempfile.TemporaryDirectory() as folder:
        tf.saved_model.save(module, folder, module.serve_real)
        try:
            isolation.run(child.convert_to_litert, Path(folder), path)
        except isolation.JobError as error:
            raise _litert_failure(str(error)) from None


def _real_function(subject: Subject, rounds: bool, try_out: Callable[[Any], None]) -> Any:
    """`try_out` converts each objective of the user's first, which is quick."""

    def real_and_short(op: tf.Operation, *inputs: Any) -> Any:
        with for_runtime(rounds):
            return (without_complex if is_complex(op) else shortened)(op, *inputs)

    function = endpoints.serve_real(subject, rounds)
    refusals.refuse_prediction(graph := function.get_concrete_function().graph)
    for program, shapes in replay.programs_in(graph).items():
        try:
            try_out(rewrite(objectives.with_slopes(program, shapes), real_and_short))
        except ExportFailure as failure:
            raise ExportFailure(failure.reason, f"{failure.evidence} {replay.SCOPE}") from None
    return rewrite(function, real_and_short)


def _without_backups(convert: Callable[[], Any]) -> Any:
    """The result, or None if it fails.

    Left alone, tf2onnx spends half its time copying the graph, in case an optimisation fails.
    """
    if _BACKUPS_VARIABLE in os.environ:
        return None
    os.environ[_BACKUPS_VARIABLE] = "FALSE"
    try:
        return convert()
    except Exception:
        return None
    finally:
        del os.environ[_BACKUPS_VARIABLE]


def _name_inputs(graph: Any, names: list[str]) -> None:
    """TensorFlow has put them into lower case."""
    from onnx.helper import make_node

    for value, name in zip(graph.input, names, strict=True):
        if value.name != name:
            graph.node.insert(0, make_node("Identity", [name], [value.name]))
            value.name = name


def _select_with_where(graph: Any, nodes: list[Any]) -> list[Any]:
    """Left alone, tf2onnx multiplies by the mask, which lets a masked NaN or infinity through."""
    for node in nodes:
        is_select = node.type in ("Select", "SelectV2")
        if is_select and graph.get_dtype(node.output[0]) in _ONNX_FLOATS:
            node.set_attr("handles_nan", True)
    return nodes


def _widen_scalars(graph: Any, nodes: list[Any]) -> list[Any]:
    """Gives a constant scalar the rank of the other operand, if that ends in an axis of length 1.

    ONNX Runtime would broadcast it along that axis alone, and so one entry at a time.
    """
    added = []
    for node in nodes:
        shape = graph.get_shape(node.output[0]) if node.type in _BROADCASTING else None
        if not shape or shape[-1] != 1:
            continue
        for index, operand in enumerate(node.inputs):
            if operand and operand.is_const() and not (x := operand.get_tensor_value(False)).ndim:
                wide = graph.make_const(f"{node.name}_wide_{index}", x.reshape([1] * len(shape)))
                graph.replace_input(node, node.input[index], wide.output[0], index)
                added.append(wide)
    return [*added, *nodes]


def _litert_failure(message: str) -> ExportFailure:
    if missing := re.search(r"'tf\.(\w+)' op is neither", message):
        is_double = re.search(rf"tf\.{missing[1]}\(tensor<\S*f64>", message)
        return ExportFailure(f"it has no {'float64 ' if is_double else ''}{missing[1]}", message)
    # The first line is a location in nested brackets, and then the cause.
    cause = message.partition("\n")[0].rpartition(")): ")[2]
    return ExportFailure(f"the converter failed: {cause}", message)


@contextmanager
def _logged_errors(name: str) -> Iterator[list[str]]:
    """Collects a library's errors, and silences it. tf2onnx only logs what it cannot convert."""
    messages: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            messages.append(record.getMessage())

    logger, collector = logging.getLogger(name), Collector(logging.ERROR)
    propagates, level, logger.propagate = logger.propagate, logger.level, False
    # The caller may have silenced this logger.
    logger.setLevel(logging.ERROR)
    logger.addHandler(collector)
    try:
        yield messages
    finally:
        logger.removeHandler(collector)
        logger.setLevel(level)
        logger.propagate = propagates
