"""What is refused by name, since a converter would miss it or blame something else."""

import tensorflow as tf

from keras_dufp.algebra.subgraphs import nodes_in
from keras_dufp.export.blame import ExportFailure
from keras_dufp.prediction.chunks import predict_in_chunks

_PYTHON_CALLS = ("EagerPyFunc", "PyFunc", "PyFuncStateless")


def refuse_python(graph: tf.Graph) -> None:
    """Such a SavedModel would run in this process, and in no other."""
    for node in nodes_in(graph):
        if node.op in _PYTHON_CALLS:
            raise ExportFailure("it calls Python, which an export cannot hold", node.name)


def refuse_prediction(graph: tf.Graph) -> None:
    """It has many operations that only TensorFlow carries, so naming one would mislead."""
    for node in nodes_in(graph):
        if "f" in node.attr and f"_{predict_in_chunks.__name__}_" in node.attr["f"].func.name:
            raise ExportFailure(
                "`predict_channel` exports only as a SavedModel. Predict outside the model, and "
                "pass the channel and its covariance to the export",
                node.name,
            )
