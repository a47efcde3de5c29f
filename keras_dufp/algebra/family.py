"""K Hermitian L x L matrices for each of the batch, held as one real matrix with a row for each."""

import math

import tensorflow as tf

from keras_dufp.algebra.layout import Layout
from keras_dufp.algebra.matrix import Matrix

# Of the trace. It lets Cholesky's method take a matrix that is singular, up to rounding.
ROUNDING = 4e-6
_DOUBLE_ROUNDING = 1e-10
_DECADE = math.log(10)


def pack_family(x: tf.Tensor, dtype: tf.DType) -> Matrix:
    """From complex `[n, K, L, L]`."""
    parts = tf.cast(tf.concat([tf.math.real(x), tf.math.imag(x)], -2), dtype)
    return Matrix(tf.reshape(parts, [-1, x.shape[1], 2 * x.shape[2] ** 2, 1]), Layout.FIRST)


def _size(family: Matrix) -> int:
    return round((family.columns / 2) ** 0.5)


def traces(family: Matrix, x: Matrix) -> Matrix:
    """`tr(C_k x)` as a row, for a Hermitian x."""
    return (family @ of_one(x).T).T


def of_one(x: Matrix) -> Matrix:
    """The family whose one member is x."""
    flat = tf.reshape(x.laid_out(Layout.FIRST).data, [-1, 1, 2 * x.rows * x.columns, 1])
    return Matrix(flat, Layout.FIRST)


def members(family: Matrix) -> Matrix:
    """The matrices themselves, as a batch that is K times as long."""
    size = _size(family)
    return Matrix(tf.reshape(family.data, [-1, 2 * size, size, 1]), Layout.FIRST, True)


def mean_diagonals(family: Matrix) -> Matrix:
    """`tr(C_k) / L` as a row."""
    size = _size(family)
    diagonals = family.data[:, :, : size * size : size + 1]
    return family.holding(tf.reduce_mean(diagonals, 2, keepdims=True)).T


def weighted_sum(family: Matrix, weights: Matrix) -> Matrix:
    """`sum_k weights_k C_k`."""
    return members(weights.laid_out(Layout.FIRST) @ family)


def roots(family: Matrix, basis: Matrix | None = None) -> Matrix:
    """Factors with `R_k R_k^H = C_k`, one above the other: complex `[K L, L]`.

    With a `basis` B of M columns, they are those of `B^H C_k B`: complex `[K M, M]`.
    """
    size = _size(family)
    parts = tf.cast(tf.reshape(family.data, [-1, family.rows, 2 * size, size]), tf.float64)
    margin = (ROUNDING * tf.linalg.trace(parts[..., :size, :]) + 1e-20)[..., None, None]
    parts += margin * tf.eye(2 * size, size, dtype=tf.float64)
    if basis is None:
        real, imag = _cholesky(parts)
    else:
        b = tf.cast(basis.as_complex.laid_out(Layout.FIRST).data[..., 0], tf.float64)
        (real, imag), size = _roots_in_basis(parts, b), basis.columns
    data = tf.cast(tf.concat([real, imag], 1), family.dtype)
    return Matrix(tf.reshape(data, [-1, 2 * family.rows * size, size, 1]), Layout.FIRST, True)


def _cholesky(parts: tf.Tensor) -> list[tf.Tensor]:
    factors = tf.linalg.cholesky(tf.complex(*tf.split(parts, 2, -2)))
    return [tf.math.real(factors), tf.math.imag(factors)]


def _roots_in_basis(parts: tf.Tensor, basis: tf.Tensor) -> list[tf.Tensor]:
    """For `[n, K, 2 L, L]` and `[n, 2 L, M]`, each with its imaginary part below the real one."""
    size, order = basis.shape[-1], _faintest_last(basis)
    b = basis @ order
    by_real, by_imag = (tf.einsum("nkal,nlm->nkam", parts, x) for x in tf.split(b, 2, 1))
    products = tf.einsum(
        "nla,nklm->nkam", tf.concat([b, _times_i(b)], 2), by_real + _times_i(by_imag)
    )
    # Columns that are equal or 0 make the products singular. The floor rounds to 0 in float32.
    products += (_DOUBLE_ROUNDING * products + 1e-100) * tf.eye(2 * size, size, dtype=tf.float64)
    return [order[:, None] @ x for x in _cholesky(products)]


def _faintest_last(basis: tf.Tensor) -> tf.Tensor:
    """The permutation that sorts columns by their power's order of magnitude, `[n, M, M]`.

    In Cholesky's method each column's direction shapes all later factors, so a faint one that
    came first would get a huge gradient. Like columns keep their order, whatever rounding does.
    """
    power, size = tf.reduce_sum(tf.square(tf.stop_gradient(basis)), 1) + 1e-100, basis.shape[-1]
    decades = tf.floor(tf.math.log(tf.reduce_max(power, 1, keepdims=True) / power) / _DECADE)
    key = decades * size + tf.range(size, dtype=tf.float64)
    places = tf.reduce_sum(tf.cast(key[:, None] < key[:, :, None], tf.int32), 2)
    return tf.one_hot(places, size, dtype=tf.float64)


def _times_i(parts: tf.Tensor) -> tf.Tensor:
    real, imag = tf.split(parts, 2, -2)
    return tf.concat([-imag, real], -2)
