"""Error-aware WMMSE with Nesterov's extrapolation, guarded by restarts."""

from typing import Any, NamedTuple

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.batches import for_many_inverses, spanned
from keras_dufp.algebra.entrywise import over, zeros_like
from keras_dufp.algebra.loops import repeat
from keras_dufp.algebra.span import dense
from keras_dufp.downlink import fp, prices, starts
from keras_dufp.downlink.errors import stray_power
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.maximiser import beams
from keras_dufp.downlink.wmmse import made_to_fit


class _Iterate(NamedTuple):
    V: Any  # Extrapolated from `last`.
    last: Any
    spend: prices.Spend
    value: Matrix
    age: Matrix  # Iterations since the last restart.


def extrapolated(link: Link, iterations: Any) -> Matrix:
    """From error-aware RZF."""
    given = link = link.with_unit_weights()
    if link.is_textbook and link.H.rows > link.H.columns:
        H, rest = spanned(link.H, link._replace(H=None), for_many_inverses)
        link = rest._replace(H=H)

    def iteration(_: Any, at: _Iterate) -> _Iterate:
        _, _, g, u = fp.receive(link, at.V, 1 + stray_power(link, at.V))
        V = beams(link, u, prices.ridge(link, u.gram.trace, at.spend))
        V, spend = prices.settle(link, V @ fp.amplitudes(g, link.weights).adjoint, at.spend)
        value = g.log2_det_1p.dot(link.weights)
        age = (at.age + 1) * over(value - at.value * 0.999, 0)
        return _Iterate(V + (V - at.last) * (age / (age + 3)), V, spend, value, age)

    V, zero = starts.general_rzf(link), zeros_like(link.root_power)
    V = repeat(iterations, iteration, _Iterate(V, V, prices.equal_prices(link), zero, zero)).last
    return made_to_fit(given, dense(V))
