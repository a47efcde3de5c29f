"""Whole nests of matrices, moved to the form that is fastest for what follows."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import tensorflow as tf

from keras_dufp.algebra.layout import Layout, suits_tiles
from keras_dufp.algebra.matrix import Matrix
from keras_dufp.algebra.span import Span

Nest = TypeVar("Nest")


def for_many_products(nest: Nest, largest: Matrix) -> Nest:
    """`nest`, in tiles if matrices up to the size of `largest` gain from them."""
    if not suits_tiles(largest.data.shape[::3].num_elements(), largest.rows, largest.columns):
        return nest

    def tiled(x: Any) -> Any:
        return x.laid_out(Layout.TILED) if isinstance(x, Matrix) else x

    return tf.nest.map_structure(tiled, nest)


def for_many_inverses(nest: Nest, largest: Matrix) -> Nest:
    return tf.nest.map_structure(lambda x: x.small if isinstance(x, Matrix) else x, nest)


def as_they_are(nest: Nest, largest: Matrix) -> Nest:
    return nest


def spanned(nest: Any, layout: Callable = for_many_products) -> Any:
    """A named tuple with its `H` as a `Span` of itself, and the rest in a layout to suit."""
    gram = nest.H.adjoint @ nest.H
    gram, rest = layout((gram, nest._replace(H=None)), gram)
    gram.operator()
    return rest._replace(H=Span(nest.H, gram, None))


def interleaved(nests: Sequence[Nest], count: tf.Tensor) -> Nest:
    """One batch, in which the i-th of `count` equal parts of all the batches are neighbours."""

    def join(*each: Any) -> Any:
        if not isinstance(each[0], Matrix) or each[0].layout is Layout.SHARED:
            return each[0]
        sides = each[0].data.shape[1:3]
        parts = [tf.reshape(x.laid_out(Layout.FIRST).data, [count, -1]) for x in each]
        data = tf.reshape(tf.stack(parts, 1), [-1, *sides, 1])
        return Matrix(data, Layout.FIRST, each[0].is_complex)

    return tf.nest.map_structure(join, *nests)
