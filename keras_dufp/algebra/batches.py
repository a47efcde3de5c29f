"""Whole nests of matrices, moved to the form that is fastest for what follows."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import tensorflow as tf

from keras_dufp.algebra.layout import MOST_SCALED_LAST_ENTRIES, Layout, suits_tiles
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


def for_many_scalings(x: Matrix) -> Matrix:
    """Where entrywise work outweighs the products, somewhat larger matrices gain from lanes."""
    return x.small if x.rows * x.columns <= MOST_SCALED_LAST_ENTRIES else x


def for_many_inverses(nest: Nest, largest: Matrix) -> Nest:
    return tf.nest.map_structure(lambda x: x.small if isinstance(x, Matrix) else x, nest)


def as_they_are(nest: Nest, largest: Matrix) -> Nest:
    return nest


def spanned(basis: Matrix, nest: Nest, layout: Callable = for_many_products) -> tuple[Span, Nest]:
    """`basis` as a `Span` of itself, and `nest` in the layout to go with it."""
    gram = basis.adjoint @ basis
    gram, nest = layout((gram, nest), gram)
    gram.operator()
    return Span(basis, gram, None), nest


def interleaved(nests: Sequence[Nest]) -> Nest:
    """One batch, in which the i-th matrices of all the batches are neighbours."""

    def join(*each: Any) -> Any:
        if not isinstance(each[0], Matrix) or each[0].layout is Layout.SHARED:
            return each[0]
        stacked = tf.stack([x.laid_out(Layout.FIRST).data for x in each], 1)
        return Matrix(
            tf.reshape(stacked, [-1, *stacked.shape[2:]]), Layout.FIRST, each[0].is_complex
        )

    return tf.nest.map_structure(join, *nests)
