"""The precoding matrix of one channel."""

from typing import Any

import tensorflow as tf

from keras_dufp.algebra.forks import refuse_fork
from keras_dufp.arguments import checks
from keras_dufp.arguments.keywords import EXACT, check_keywords, merged
from keras_dufp.downlink.parameters import KEYWORDS, LIMITS, stream_count
from keras_dufp.layers.start import link_in
from keras_dufp.models.driver import layers_in
from keras_dufp.models.inference import beamform
from keras_dufp.models.training.base import BeamformingModel

TYPE_OF_PRECISION = {"single": tf.complex64, "double": tf.complex128}
_KEYWORDS = (*(x for x in KEYWORDS if x != "noise"), "effort", "gamma", "model")


@tf.autograph.experimental.do_not_convert
def robust_precoding_matrix(
    h: Any,
    alpha: Any,
    precision: str | None = None,
    *,
    error_variance: Any = None,
    weights: Any = None,
    model: BeamformingModel | None = None,
    **keywords: Any,
) -> tf.Tensor:
    """A robust precoder to use in place of Sionna's `rzf_precoding_matrix`.

    The signal model is `y = H G x + n`, and `tr(G G^H)` is the number of streams, as there. The
    columns do not each have norm 1: the power goes where it earns most, which may leave a user with
    none unless `objective` is a fair one.

    Args:
        h: Channel estimates, complex `[..., K, M]`.
        alpha: The noise variance, which is also RZF's usual regulariser; `[...]`, or `[..., K]` for
            each user. As in Sionna, its axes are the leading ones of `h`. A shape that fits only
            the last axes of `[...]` is taken that way.
        precision: `"single"` or `"double"`: the type of the result. By default, that of `h`.
        error_variance, weights, model: As for `beamform`, but with no error by default.
        **keywords: Any other of `beamform`, whose `H` is the adjoint of `h`. So `error_covariance`
            is `E[e^H e]` for a row's error `e`. A limit on power replaces the number of streams.
            With `bands_per_precoder`, `h` is a carrier, `[..., F, K, M]`. A probe Q reads
            `tr(G^H Q G)`, so `g^H g` reads the power that reaches a receiver with the row `g`.
            `common_stream` is refused, since Sionna's receivers do not take such a stream away.

    Returns:
        `G`, a tensor `[..., M, K]`.
    """
    refuse_fork()
    check_options(precision, keywords | {"model": model})
    h = checks.check_matrices("h", h)
    given = merged(EXACT, keywords | {"error_variance": error_variance, "weights": weights})
    sizes = check_keywords({x: given[x] for x in ("user_antennas", "streams") if x in given})
    size = sizes.get("user_antennas", 1)
    if (rows := h.shape[-2]) is None or rows % size:
        raise ValueError(
            f"`h` must have a known number of rows that user_antennas={size} divides. "
            f"Received: shape {tuple(h.shape)}"
        )
    if given.keys().isdisjoint(LIMITS):
        given["power"] = stream_count(sizes | {"channel": tf.TensorSpec([h.shape[-1], rows])})
    noise = _noise_of(checks.check_parameter("alpha", alpha), h, rows // size)
    G = beamform(tf.linalg.adjoint(h), noise=noise, model=model, **given)
    return G if precision is None else tf.cast(G, TYPE_OF_PRECISION[precision])


def check_options(precision: str | None, keywords: dict[str, Any]) -> None:
    if precision is not None and precision not in TYPE_OF_PRECISION:
        raise ValueError(
            f"`precision` must be 'single', 'double' or None. Received: precision={precision!r}"
        )
    for name in keywords.keys() - set(_KEYWORDS):
        raise TypeError(f"`{name}` is no keyword of a precoder. They are {_KEYWORDS}.")
    if link_with(keywords).get("common_stream"):
        raise ValueError(
            "A precoder for Sionna cannot honour `common_stream`, nor a model that has one: each "
            "of Sionna's streams belongs to one receiver. `beamform` can."
        )


def link_with(keywords: dict[str, Any]) -> dict[str, Any]:
    """The keywords, over the link of any model among them."""
    return merged(link_in(layers_in(keywords.get("model"))), keywords)


def _noise_of(alpha: Any, h: Any, users: int) -> Any:
    """`alpha`, with the axes `[..., K]`."""
    batch = tuple(h.shape[:-2])
    if len(alpha.shape) == len(h.shape) and 1 in tuple(alpha.shape[-2:]):
        # Sionna multiplies it by the identity, so a row means the same as a column.
        alpha = alpha[..., 0] if alpha.shape[-1] == 1 else alpha[..., 0, :]
    shape = tuple(alpha.shape)
    missing = len(batch) + 1 - len(shape)
    leading = alpha[(..., *[None] * missing)]
    if not 0 < len(shape) < len(batch) or not _may_fit(shape, batch[-len(shape) :]):
        checks.check_broadcast("alpha", leading.shape, (*batch, users), "[..., K]")
        return leading
    trailing = alpha[(*[None] * (missing - 1), ..., None)]
    if not _may_fit(shape, batch):
        return trailing
    if None not in (*shape, *batch[: len(shape)]):
        return leading
    # Which way it fits is known only when the traced function runs.
    sizes = tf.shape(alpha)
    fits = tf.reduce_all((sizes == 1) | (sizes == tf.shape(h)[: len(shape)]))
    chosen = tf.where(fits, tf.shape(leading), tf.shape(trailing))
    return tf.ensure_shape(tf.reshape(alpha, chosen), [None] * len(batch) + [1])


def _may_fit(shape: tuple, target: tuple) -> bool:
    return all(a in (1, b) or None in (a, b) for a, b in zip(shape, target, strict=False))
