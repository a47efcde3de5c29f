"""Error-aware WMMSE on the K x K correlation matrix, steered by a small graph network.

At full power an error-aware WMMSE iterate is fixed by two numbers for each user: a share of a
virtual uplink power, which sets the directions, and a share of the downlink power. The network
corrects both. It sees only quantities that do not depend on units, phases or the antenna
basis, and treats all users alike. Shares span many decades, so they are kept as logarithms.
"""

from typing import NamedTuple

import tensorflow as tf

from keras_dufp.ops import packed, rates, regularised
from keras_dufp.ops.link import Link
from keras_dufp.ops.loops import repeat
from keras_dufp.ops.projection import full_power
from keras_dufp.ops.tracing import stored

_NUM_FEATURES = 16
_NUM_CONTROLS = 6
_LEAST_LOG_SHARE = -25.0
_SWITCHED_OFF = -1e4
# Sums of exponentials within these bounds, and their gradients, fit in float32 with no shift.
_GREATEST_LOGIT, _NOTHING = 65.0, 1e-33


class Network(NamedTuple):
    """The kernels of one layer, `[outputs, inputs]`. The last input of each is a constant 1."""

    encode: tf.Tensor
    combine: tf.Tensor
    control: tf.Tensor


def kernel_shapes(units: int) -> Network:
    return Network(
        encode=(units, 2 * _NUM_FEATURES + units + 1),
        combine=(units, 2 * units + 1),
        control=(_NUM_CONTROLS, units + 1),
    )


class _Cell(NamedTuple):
    """What stays fixed from layer to layer. Powers are relative to each user's gain."""

    geometry: regularised.Geometry
    overlap: tf.Tensor
    log_weight: tf.Tensor
    disturbance: tf.Tensor
    log_disturbance: tf.Tensor
    error_share: tf.Tensor


class _Iterate(NamedTuple):
    mix: tf.Tensor
    coupling: tf.Tensor
    log_share: tf.Tensor
    memory: tf.Tensor


class _Reading(NamedTuple):
    """The plain WMMSE proposal at an iterate, and what the network is told."""

    log_uplink: tf.Tensor
    log_amplitude: tf.Tensor
    log_profit: tf.Tensor
    features: tf.Tensor
    edges: tuple[tf.Tensor, ...]


def refine(link: Link, networks: Network) -> tf.Tensor:
    """Improve `link.beamformer` by one layer for each entry on the first axis of `networks`.

    With no beamformer it starts from error-aware RZF, which it then need not form.
    """
    cell = _cell_of(link)
    geometry = cell.geometry
    num_layers, units = networks.encode.shape[:2]
    if link.beamformer is None:
        share = geometry.active
        load = regularised.error_aware_load(geometry, link.error_variance) / geometry.gain
        coupling, _ = regularised.couplings(geometry, *regularised.mixing(geometry, load))
    else:
        share = packed.with_layout(packed.column_power(link.beamformer), True)
        coupling = regularised.measured_couplings(geometry, link.beamformer)
    start = _Iterate(
        mix=tf.zeros_like(geometry.correlation),
        coupling=coupling,
        log_share=_log_shares(_log(share), geometry.active),
        memory=tf.tile(tf.zeros_like(share), [1, units, 1, 1]),
    )

    def layer(index: tf.Tensor, iterate: _Iterate) -> _Iterate:
        network = Network(*(tf.gather(kernels, index) for kernels in networks))
        following = _layer(cell, iterate, network)
        return tf.nest.map_structure(lambda x, y: tf.ensure_shape(x, y.shape), following, start)

    last = repeat(num_layers, layer, start)
    amplitude = packed.with_layout(tf.exp(last.log_share / 2), link.batch_last)
    return full_power(regularised.directions(geometry, last.mix) * amplitude)


def _cell_of(link: Link) -> _Cell:
    geometry = regularised.geometry_of(link)
    error, weights = (packed.with_layout(x, True) for x in (link.error_variance, link.weights))
    disturbance = (1 + error) / geometry.gain
    others = 1 - packed.eye(link.users, error.dtype)
    return _Cell(
        geometry=geometry,
        overlap=packed.abs2(geometry.correlation) * others,
        log_weight=_log(weights),
        disturbance=disturbance,
        log_disturbance=tf.math.log(disturbance),
        error_share=error / (1 + error),
    )


def _layer(cell: _Cell, iterate: _Iterate, network: Network) -> _Iterate:
    active = cell.geometry.active
    reading = _read(cell, iterate)
    memory = _think(network, reading, iterate)
    controls = tf.split(tf.tanh(_dense(network.control, [memory])), _NUM_CONTROLS, packed.ROWS)
    priority, haste, damping, loading, duality, boost = controls

    # With every control at 0 this is one error-aware WMMSE iteration.
    shift = (
        6 * priority
        + 4 * haste * reading.log_profit
        + 2 * damping * _clip(iterate.log_share - reading.log_uplink, -4, 4)
    )
    log_uplink = _log_shares(reading.log_uplink + shift, active)
    log_load = cell.log_disturbance - log_uplink + 3 * loading
    mix, load = regularised.mixing(cell.geometry, tf.exp(tf.minimum(log_load, 40)))
    coupling, beam_power = regularised.couplings(cell.geometry, mix, load)

    log_amplitude = reading.log_amplitude + shift - _softplus(-log_load)
    log_share = _log_shares(2 * log_amplitude + tf.math.log(beam_power), active)
    # The two shares agree at a stationary point, so moving between them speeds convergence.
    log_share += 1.5 * duality * _clip(log_uplink - log_share, -8, 8) + 3 * boost
    return _Iterate(mix, coupling, _log_shares(log_share, active), memory)


def _read(cell: _Cell, iterate: _Iterate) -> _Reading:
    active, log_share = cell.geometry.active, iterate.log_share
    share = tf.exp(log_share) * active
    others = 1 - packed.eye(share.shape[packed.COLUMNS], share.dtype)
    alignment = rates.signal(iterate.coupling)
    heard = iterate.coupling * others * packed.transpose(share)
    leakage = packed.sum_rows(heard)
    interference = leakage + cell.disturbance

    log_weight = cell.log_weight - packed.sum_columns(cell.log_weight, share)
    log_alignment = tf.math.log(alignment + 1e-12)
    log_interference = tf.math.log(interference)
    log_sinr = log_alignment + log_share - log_interference
    rate = _softplus(log_sinr)
    log_price = log_weight + log_sinr - rate - log_interference + cell.log_disturbance
    log_total_price = _log_total(log_price, active)
    log_uplink = tf.maximum(log_price - log_total_price, _LEAST_LOG_SHARE)
    harm = packed.transpose(
        iterate.coupling * others * (tf.exp(log_uplink - cell.log_disturbance) * active)
    )
    cost = 1 + packed.sum_rows(harm)
    log_cost = tf.math.log(cost)
    # What more power would gain this user, over what it would cost all users: 1 at an optimum.
    log_profit = _clip(log_weight + log_sinr - rate - log_share - log_total_price - log_cost, -3, 3)

    log_served = -_log(packed.sum_columns(share, share) + 1e-6)
    earned = tf.exp(_clip(log_weight, -20, 20)) * rate * active
    log_earned = _log(earned / (packed.sum_columns(earned) + 1e-18) + 1e-6)
    strength = log_weight - cell.log_disturbance
    crowd = cell.overlap * packed.transpose(share)
    crowding = packed.sum_rows(crowd)
    features = [
        _clip(log_sinr, -10, 12) / 4,
        _clip(log_share + log_served, -12, 4) / 3,
        _clip(log_uplink - log_share, -3, 3),
        log_profit,
        _clip(log_alignment, -8, 0) / 2,
        _clip(-cell.log_disturbance - log_served, -8, 12) / 4,
        cell.error_share,
        leakage / interference,
        _clip(log_weight, -3, 3),
        _clip(log_earned + log_served, -8, 3) / 3,
        _clip(log_cost, 0, 6),
        2 * share,
        _clip(log_served, 0, 4) / 2 + tf.zeros_like(share),
        _clip(strength - _log_total(strength, active) + log_served, -10, 3) / 3,
        tf.math.log(crowding + 1e-3) / 3 + 1,
        _clip(_log(cell.error_share + 1e-9) + cell.log_disturbance - log_alignment, -8, 3) / 3 + 1,
    ]
    edges = (
        crowd / (crowding + 1e-3),
        heard / (leakage + 0.02 * cell.disturbance + 1e-9),
        harm / (cost - 0.98),
    )
    log_amplitude = log_weight + (log_sinr - log_interference) / 2
    return _Reading(
        log_uplink, log_amplitude, log_profit, packed.stack(features, packed.ROWS), edges
    )


def _think(network: Network, reading: _Reading, iterate: _Iterate) -> tf.Tensor:
    """One round of messages between users. Means are weighted by power, so idle users drop out."""
    share = tf.exp(iterate.log_share)
    features = reading.features
    inputs = [features, stored(features - packed.sum_columns(features, share)), iterate.memory]
    hidden = stored(_relu(_dense(network.encode, inputs)))
    # A quarter of the units is sent along each kind of edge. The last kind takes away the mean.
    users = share.shape[packed.COLUMNS]
    centring = packed.eye(users, share.dtype) - packed.transpose(share)
    edges = packed.stack([*reading.edges, centring], 0)
    sent = tf.reshape(hidden, [4, hidden.shape[packed.ROWS] // 4, users, -1])
    messages = tf.reshape(stored(packed.real_matmul(sent, edges)), tf.shape(hidden))
    return _relu(_dense(network.combine, [hidden, messages]))


def _dense(kernel: tf.Tensor, blocks: list[tf.Tensor]) -> tf.Tensor:
    x = tf.concat(blocks, packed.ROWS)
    outputs, inputs = kernel.shape[0], x.shape[packed.ROWS]
    matrix, bias = tf.split(kernel, [inputs, 1], 1)
    y = tf.matmul(matrix, tf.reshape(x, [inputs, -1])) + bias
    return tf.reshape(y, [1, outputs, x.shape[packed.COLUMNS], -1])


def _log_total(logits: tf.Tensor, active: tf.Tensor) -> tf.Tensor:
    """The log of the sum of `exp(logits)` over the users who are on."""
    terms = tf.exp(_clip(logits, -_GREATEST_LOGIT, _GREATEST_LOGIT)) * active
    return tf.math.log(packed.sum_columns(terms + _NOTHING))


def _log_shares(logits: tf.Tensor, active: tf.Tensor) -> tf.Tensor:
    logits = _clip(logits, -_GREATEST_LOGIT, _GREATEST_LOGIT)
    shares = logits - _log_total(logits, active) + _SWITCHED_OFF * (1 - active)
    return tf.maximum(shares, _LEAST_LOG_SHARE)


def _relu(x: tf.Tensor) -> tf.Tensor:
    # TensorFlow takes forty times as long to hand its own to XLA.
    return tf.maximum(x, 0)


def _softplus(x: tf.Tensor) -> tf.Tensor:
    # LiteRT's own softplus overflows for large arguments.
    return _relu(x) + tf.math.log(1 + tf.exp(tf.minimum(-x, x)))


def _log(x: tf.Tensor) -> tf.Tensor:
    return tf.math.log(tf.maximum(x, 1e-20))


def _clip(x: tf.Tensor, low: float, high: float) -> tf.Tensor:
    return tf.minimum(tf.maximum(x, low), high)
