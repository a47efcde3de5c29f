"""How a `Matrix` is held: as one real tensor, with a layout, and what was derived from it."""

import functools
from collections.abc import Callable
from typing import Any, Self, TypeVar

import tensorflow as tf

from keras_dufp.algebra import layout as layouts
from keras_dufp.algebra.forks import refuse_fork
from keras_dufp.algebra.kernels import COLUMNS, ROWS
from keras_dufp.algebra.layout import Layout
from keras_dufp.algebra.tracing import for_converters, open_graphs, stored, stored_in_order

Method = TypeVar("Method", bound=Callable)


def remembered(method: Method) -> Method:
    """Reuse a result wherever its graph is open: that of a loop's body does not outlive it."""

    @functools.wraps(method)
    def wrapped(self: Any, *args: Any) -> Any:
        found = recalled(self, wrapped, *args)
        if found is None:
            found = self.__dict__["_memory"][wrapped, args, open_graphs()[0]] = method(self, *args)
        return found

    return wrapped  # type: ignore[return-value]


def recalled(owner: Any, method: Callable, *args: Any) -> Any:
    """The result of a `remembered` method if it is at hand, and otherwise None."""
    memory = owner.__dict__.setdefault("_memory", {})
    keys = ((method, args, graph) for graph in open_graphs())
    return next((memory[key] for key in keys if key in memory), None)


class Packed:
    """`data` is `[outer, rows, columns, inner]`, with any imaginary parts below the real ones.

    Real arithmetic is faster under XLA, and is what lets models export to ONNX and LiteRT.
    """

    # Arithmetic with NumPy's and TensorFlow's values falls to this type.
    __array_priority__ = 1000

    def __init__(
        self, data: tf.Tensor, layout: Layout, is_complex: bool = False, settled: bool = False
    ) -> None:
        refuse_fork()
        self.data, self.layout, self.is_complex, self._settled = data, layout, is_complex, settled
        self.rows: int = data.shape[ROWS] // (1 + is_complex)
        self.columns: int = data.shape[COLUMNS]
        self.dtype: tf.DType = data.dtype
        self.lanes = layout is not Layout.FIRST

    def holding(self, data: tf.Tensor, settled: bool = False) -> Self:
        return type(self)(data, self.layout, self.is_complex, settled)

    def settle(self) -> Self:
        """Keep the entries in memory from here on, since they will be read many times."""
        if not self._settled and getattr(self.data, "graph", None) is open_graphs()[0]:
            self.data, self._settled = stored(self.data), True
        return self

    @remembered
    def laid_out(self, layout: Layout) -> Self:
        if self.layout in (layout, Layout.SHARED):
            return self
        # Zero matrices with real parameters of 1 are a harmless problem to fill a tile with.
        data = layouts.moved(self.data, self.layout, layout, fill=int(not self.is_complex))
        if layout is Layout.TILED and self.rows > 1:
            return type(self)(stored_in_order(data), layout, self.is_complex, True)
        return type(self)(data, layout, self.is_complex)

    def like(self, other: "Packed") -> Self:
        """In the layout of `other`, which has the same batch."""
        if self.layout is not Layout.TILED or other.layout is Layout.TILED:
            return self.laid_out(other.layout)
        count = layouts.length(other.data, other.layout)
        data = layouts.moved(self.data, self.layout, other.layout, count)
        return type(self)(stored_in_order(data), other.layout, self.is_complex, True)

    @property
    def small(self) -> Self:
        """The same matrix, marked as one that takes part in many entrywise operations."""
        if self.lanes or for_converters():
            return self
        return self.settle().laid_out(Layout.LAST).settle()

    @property
    def suited(self) -> Self:
        """In the layout that its own size asks for, if that is faster."""
        is_small = layouts.suiting(None, self.rows, self.columns) is Layout.LAST
        return self.small if is_small else self

    @property
    def stopped(self) -> Self:
        """Without a gradient."""
        return self.holding(tf.stop_gradient(self.data), self._settled)

    def gradient_of(self, function: Callable[[Self], tf.Tensor]) -> Self:
        """The gradient of the sum of a real function, at this matrix."""
        data = self.data
        if not tf.executing_eagerly():
            # A tape would record nothing in a function that is traced under `tf.init_scope`.
            value = function(self.holding(data := tf.identity(data)))
            return self.holding(tf.gradients(value, data, unconnected_gradients="zero")[0])
        with tf.GradientTape() as tape:
            tape.watch(data)
            value = function(self.holding(data))
        return self.holding(tape.gradient(value, data, unconnected_gradients="zero"))

    def unpack(self, batch_shape: tf.Tensor | list[int]) -> tf.Tensor:
        """An ordinary tensor, `[*batch_shape, rows, columns]`."""
        data = self.data
        if self.lanes:
            count = tf.reduce_prod(batch_shape) if self.layout is Layout.TILED else None
            data = layouts.moved(data, self.layout, Layout.FIRST, count)
        data = tf.reshape(data, tf.concat([batch_shape, data.shape[1:3]], 0))
        return tf.complex(*tf.split(data, 2, -2)) if self.is_complex else data
