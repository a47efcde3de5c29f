"""Where the batch lies in `[outer, rows, columns, inner]`, and which place is fastest."""

import enum
import math

import tensorflow as tf

from keras_dufp.algebra.tracing import for_converters, stored, stored_in_order, under_xla

# LLVM unrolls a shorter loop, and then fails to vectorise it.
LANES = 80
_MOST_LAST_ENTRIES = 64
_LONGEST_TILED_SIDE = 8
_FEWEST_JOINED_COLUMNS, _SHORTEST_JOINED_LOOP = 12, 64
# (Most entries of a matrix, small chunk, full chunk). The sizes are odd multiples of 16: with a
# power of two, the rows of a batch-last matrix evict each other from the cache.
_CHUNK_SIZES = ((32, 16, 400), (128, 16, 80), (512, 1, 80), (math.inf, 1, 16))
_CARRIER_ENTRIES_PER_CHUNK = 2**16
_LONG_CHUNKS = (1.8, 4)  # Times the full one


class Layout(enum.Enum):
    SHARED = "one matrix for the whole batch"
    FIRST = "the batch on outer: large matrices suit `matmul`"
    LAST = "the batch on inner: vector instructions run across small matrices"
    TILED = "`LANES` of the batch on inner, which stay in the cache through a chain of products"
    SAMPLED = "the batch on outer, and random samples on inner"


def suiting(count: int | None, rows: int, columns: int) -> Layout:
    """The layout for `count` matrices; None is a count that is not known yet."""
    small = rows * columns <= _MOST_LAST_ENTRIES or count == 1
    return Layout.LAST if small and not for_converters() else Layout.FIRST


def suits_tiles(count: int | None, rows: int, columns: int) -> bool:
    return under_xla() and count != 1 and max(rows, columns) <= _LONGEST_TILED_SIDE


def columns_per_vector(columns: int, lanes: int | None) -> int:
    """How many columns of a large batch-last matrix to join, if it has too few lanes."""
    if not under_xla() or lanes is None or columns < _FEWEST_JOINED_COLUMNS:
        return 1
    groups = (x for x in range(1, columns // 3 + 1) if columns % x == 0)
    return next((x for x in groups if x * lanes >= _SHORTEST_JOINED_LOOP), 1)


def chunk_size(count: int | None, rows: int, columns: int, overhead: float = 0) -> int:
    """How many matrices to take at a time: one, a few, or a full chunk.

    Where a call has an `overhead`, as a share of a full chunk's time, there are longer chunks too.
    The size that costs least in calls and padding is taken, if it leaves work for two cores.
    """
    if count == 1:
        return 1
    entries = columns * max(columns, rows // 4)
    small, full = next(sizes for most, *sizes in _CHUNK_SIZES if entries <= most)
    if count is None or count <= full // 4:
        return full if count is None else small
    longer = [round(x * full) // 16 * 16 for x in _LONG_CHUNKS if overhead and x * full < count]
    return min([full, *longer], key=lambda size: -(-count // size) * (size + overhead * full))


def carriers_per_chunk(count: int | None, bands: int, rows: int, columns: int) -> int:
    """A power of two, so that few sizes are compiled. It leaves work for two cores."""
    most = _CARRIER_ENTRIES_PER_CHUNK // (bands * columns * max(rows, columns))
    return 2 ** int(math.log2(max(min(most, (count or 2 * most) // 2), 1)))


def length(x: tf.Tensor, layout: Layout) -> tf.Tensor | int:
    axis = 3 if layout is Layout.LAST else 0
    return x.shape[axis] or tf.shape(x)[axis]


def _batch_swapped(x: tf.Tensor, old: Layout) -> tf.Tensor:
    sides = x.shape[1:3]
    if not under_xla() or 1 in sides or x.shape[::3].num_elements() == 1:
        return tf.transpose(x, [3, 1, 2, 0])
    # XLA has a fast kernel for a transposition of two axes alone.
    is_last, entries = old is Layout.LAST, sides.num_elements()
    flat = tf.reshape(stored_in_order(x), [entries, -1] if is_last else [-1, entries])
    shape = [-1, *sides, 1] if is_last else [1, *sides, -1]
    return tf.reshape(stored(tf.reshape(tf.transpose(flat), [-1])), shape)


def moved(
    x: tf.Tensor, old: Layout, new: Layout, count: tf.Tensor | int | None = None, fill: int = 0
) -> tf.Tensor:
    """`x` in another layout. Tiles are filled up with `fill`, and cut back to `count`."""
    sides = x.shape[1:3]
    if old is Layout.TILED:
        if new is Layout.LAST:
            return tf.reshape(tf.transpose(x, [1, 2, 0, 3]), [1, *sides, -1])[..., :count]
        return tf.reshape(tf.transpose(x, [0, 3, 1, 2]), [-1, *sides, 1])[:count]
    if new is not Layout.TILED:
        return _batch_swapped(x, old) if Layout.LAST in (old, new) else x
    missing = -length(x, old) % LANES
    if tf.is_tensor(missing) or missing:
        axis = 3 if old is Layout.LAST else 0
        x = tf.pad(x, [[0, missing if each == axis else 0] for each in range(4)], "CONSTANT", fill)
    if old is Layout.LAST:
        return tf.transpose(tf.reshape(x, [*sides, -1, LANES]), [2, 0, 1, 3])
    return tf.transpose(tf.reshape(x, [-1, LANES, *sides]), [0, 2, 3, 1])
