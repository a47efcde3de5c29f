"""Matrix products and inverses, as calls of the runtime's kernels.

A matrix is the list of its parts: one for a real matrix and two for a complex one, each
`[batch, rows, columns]`.
"""

import numpy as np

from keras_dufp.export.c.graph import Graph
from keras_dufp.export.c.nodes import WIDEST_VECTOR, ZERO, Call, Cells, Table, is_constant

Parts = list[Cells]


def matmul(graph: Graph, a: Cells, b: Cells) -> Cells:
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    shape = (*batch, a.shape[-2], b.shape[-1])
    if not (a.size and b.size):
        return np.full(shape, ZERO)
    a, b = (np.broadcast_to(x, batch + x.shape[-2:]).reshape(-1, *x.shape[-2:]) for x in (a, b))
    if (result := _as_complex(graph, a, b)) is not None:
        return result.reshape(shape)
    if (result := _as_complex(graph, b.mT, a.mT)) is not None:
        return result.mT.reshape(shape)
    return _product(graph, [a], [b])[0].reshape(shape)


def loaded_inverse(graph: Graph, gram: Cells, load: Cells) -> Cells:
    """`algebra.inverse`'s, on its tensors `[1, 2 size, size, batch]`."""
    gram, load = _batch_first(gram, load)
    size, (parts, strides, sign) = gram.shape[-1], _in_memory(graph, np.split(gram, 2, 1), True)
    loads, load_strides, _ = _in_memory(graph, [load], True)
    numbers = (size, *strides, sign, load_strides[1])
    call = Call(gram.size, [*parts, *loads], "loaded_inverse", numbers)
    return _batch_last(graph.add(call).cells.reshape(gram.shape))


def loaded_solve(graph: Graph, gram: Cells, load: Cells, right: Cells) -> Cells:
    gram, load, right = _batch_first(gram, load, right)
    size, (parts, strides, sign) = gram.shape[-1], _in_memory(graph, np.split(gram, 2, 1), True)
    loads, load_strides, _ = _in_memory(graph, [load], True)
    sides, side_strides, side_sign = _in_memory(graph, np.split(right, 2, 1), True)
    numbers = (size, *strides, sign, load_strides[1], right.shape[-1], *side_strides, side_sign)
    # Each solution is followed by room for the factors.
    entries = right[0].size + gram[0].size
    call = Call(len(gram) * entries, [*parts, *loads, *sides], "loaded_solve", numbers)
    cells = graph.add(call).cells.reshape(len(gram), -1)[:, : right[0].size]
    return _batch_last(cells.reshape(right.shape))


def _batch_first(*tensors: Cells) -> list[Cells]:
    count = max(x.shape[-1] for x in tensors)
    return [np.broadcast_to(np.moveaxis(x[0], -1, 0), (count, *x.shape[1:3])) for x in tensors]


def _batch_last(x: Cells) -> Cells:
    return np.moveaxis(x, 0, -1)[None]


def _as_complex(graph: Graph, a: Cells, b: Cells) -> Cells | None:
    """The product, if `a` is the real form of a complex matrix, which then needs no copy.

    That is `[[P, -Q], [Q, P]]`, or with the lower half negated for the conjugate of the result.
    """
    if a.shape[1] % 2 or a.shape[2] % 2 or is_constant(a):
        return None
    (P, minus_Q), lower = np.split(np.split(a, 2, 1)[0], 2, 2), np.split(a, 2, 1)[1]
    for sign in (1, -1):
        if np.array_equal(sign * lower, np.concatenate([-minus_Q, P], 2)):
            real, imag = _product(graph, [P, -minus_Q], np.split(b, 2, 1))
            return np.concatenate([real, sign * imag], 1)
    return None


def _transposed(x: Parts) -> Parts:
    return [part.swapaxes(1, 2) for part in x]


def _product(graph: Graph, a: Parts, b: Parts) -> Parts:
    if len(a) == 2 and not a[1].any():
        return [_product(graph, a[:1], [part])[0] for part in b]
    if len(b) == 2 and not b[1].any():
        return [_product(graph, [part], b[:1])[0] for part in a]
    terms = np.any(a, (0, 1, 2)) & np.any(b, (0, 1, 3))
    if not terms.any():
        return [np.full((*a[0].shape[:2], b[0].shape[2]), ZERO) for _ in a]
    a, b = [x[:, :, terms] for x in a], [x[:, terms] for x in b]
    if (result := _by_blocks(graph, a, b)) is not None:
        return result
    if (result := _by_blocks(graph, _transposed(b), _transposed(a))) is not None:
        return _transposed(result)
    if len(a) == 1:
        left, right = a[0], b[0]
        if 1 in (*left.shape[1:], right.shape[2]) or graph.known(left, right):
            products = graph.apply("multiply", left[:, :, None], right.swapaxes(1, 2)[:, None])
            return [graph.fold("add", products)]
        if (weights := _shared(graph, left)) is not None:
            return [_dense(graph, weights, right)]
        if (weights := _shared(graph, right)) is not None:
            return _transposed([_dense(graph, weights.T, left.swapaxes(1, 2))])
    return _general(graph, a, b)


def _by_blocks(graph: Graph, a: Parts, b: Parts) -> Parts | None:
    """If `b` is block-diagonal, the product as a longer batch of smaller products."""
    used = np.any(b, (0, 1))
    count, (terms, columns) = used.size // np.count_nonzero(used), used.shape
    if count == 1 or terms % count or columns % count:
        return None
    if not np.array_equal(used, np.kron(np.eye(count), np.ones(np.array(used.shape) // count))):
        return None

    def batched(blocks: list[Cells]) -> Cells:
        return np.stack(blocks, 1).reshape(-1, *blocks[0].shape[1:])

    def diagonal(x: Cells) -> list[Cells]:
        return [np.split(band, count, 2)[i] for i, band in enumerate(np.split(x, count, 1))]

    left = [batched(np.split(x, count, 2)) for x in a]
    products = _product(graph, left, [batched(diagonal(x)) for x in b])
    batch, rows = a[0].shape[:2]
    return [
        x.reshape(batch, count, rows, -1).swapaxes(1, 2).reshape(batch, rows, -1) for x in products
    ]


def _shared(graph: Graph, x: Cells) -> Cells | None:
    """The one matrix of the batch, as one table, if it depends on no input."""
    known = graph.known(x[0]) if (x == x[0]).all() else None
    return None if known is None else graph.table(known[0], known[1][0])


def _dense(graph: Graph, weights: Cells, x: Cells) -> Cells:
    """With weights that all channels share."""
    (rows, terms), batch = weights.shape, len(x)
    (columns,), strides, _ = _in_memory(graph, [np.concatenate(list(x), 1)[None]])
    # The rows are filled up to whole vectors of any width.
    padded = np.pad(weights.T, [(0, 0), (0, -rows % WIDEST_VECTOR)], "edge")
    numbers = (rows, columns.shape[2], terms, padded.shape[1], *strides)
    call = Call(rows * columns.shape[2], [columns], "dense", numbers, padded)
    owners = filter(None, map(graph.owner, (weights, columns)))
    graph.add(call, max((x.scope for x in owners), key=lambda x: x.depth))
    return call.cells.reshape(rows, batch, -1).swapaxes(0, 1) * np.sign(columns.flat[0])


def _general(graph: Graph, a: Parts, b: Parts) -> Parts:
    adjoint = [b[0].swapaxes(1, 2), -b[-1].swapaxes(1, 2)]
    is_gram = len(a) == 2 and all(map(np.array_equal, a, adjoint))
    b, b_strides, b_sign = _in_memory(graph, b)
    a, a_strides, a_sign = _in_memory(graph, _transposed([b[0], -b[1]]) if is_gram else a)
    (batch, rows, terms), columns = a[0].shape, b[0].shape[2]
    numbers = (rows, columns, terms, *a_strides, *b_strides)
    size = batch * len(a) * rows * columns
    if len(a) == 1:
        call = Call(size, [*a, *b], "real_product", numbers)
    else:
        call = Call(size, [*a, *b], "complex_product", (*numbers, a_sign, b_sign, int(is_gram)))
    cells = graph.add(call).cells * np.sign(a[0].flat[0]) * np.sign(b[0].flat[0])
    return list(np.moveaxis(cells.reshape(batch, rows, columns, len(a)), -1, 0))


def _in_memory(graph: Graph, x: Parts, positive: bool = False) -> tuple[Parts, list[int], int]:
    """The parts, their strides along rows and columns, and -1 if memory holds the conjugate.

    Unless `positive` is set, memory may also hold the negative.
    """
    for parts in ([graph.latest(part) for part in x], x):
        strides = [_strides(graph, part) for part in parts]
        if strides[0] and strides[0] == strides[-1] and not (positive and parts[0].flat[0] < 0):
            return parts, strides[0], int(np.sign(parts[0].flat[0]) * np.sign(parts[-1].flat[0]))
    rows, columns = x[0].shape[1:]
    return list(graph.copy(np.stack(x))), [columns * (rows > 1), int(columns > 1)], 1


def _strides(graph: Graph, x: Cells) -> list[int] | None:
    owner = graph.owner(x)
    if owner is None or isinstance(owner, Table) or not graph.is_operand(x):
        return None
    steps = [np.diff(np.abs(x), axis=axis).ravel() for axis in range(3)]
    if any((step != step[:1]).any() for step in steps):
        return None
    return [int(step[0]) if step.size else 0 for step in steps[1:]]
