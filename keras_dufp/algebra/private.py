"""Every private interface of TensorFlow and Keras that the package uses.

Each is None in a release that lacks it. The package then takes a public way, which is slower and
gives the same results.
"""

import pkgutil
from typing import Any


def _find(name: str) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return None


# The attribute in which Keras passes a tensor's mask to a loss.
KERAS_MASK = "_keras_mask"

# Without these, `tracing.py` leaves the choice of what to store to XLA.
barrier = _find("tensorflow.compiler.tf2xla.python.xla:optimization_barrier")
xla_context = _find("tensorflow:__internal__.get_enclosing_xla_context")

# Without these, or if they have changed, `programs.py` lets every call go through a graph.
eager_context = _find("tensorflow.python.eager.context:context")
execute = _find("tensorflow.python.eager.execute:quick_execute")
could_possibly_record = _find("tensorflow.python.eager.record:could_possibly_record")
EagerTensor = _find("tensorflow.python.framework.ops:EagerTensor")
