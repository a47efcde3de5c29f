"""Batches of complex matrices. Layouts, barriers and TensorFlow's private interfaces are here."""

from keras_dufp.algebra.bands import Bands
from keras_dufp.algebra.block_diagonal import BlockDiagonal
from keras_dufp.algebra.blocks import Blocks
from keras_dufp.algebra.diagonal import Diagonal
from keras_dufp.algebra.matrix import Matrix, constant, eye, pack
from keras_dufp.algebra.span import Span
from keras_dufp.algebra.tracing import compiled, exporting

__all__ = [
    "Bands",
    "BlockDiagonal",
    "Blocks",
    "Diagonal",
    "Matrix",
    "Span",
    "compiled",
    "constant",
    "exporting",
    "eye",
    "pack",
]
