"""The general rule in the paper's three layers: price, step, and keep the limits.

Conjugate gradient steps take the place of its solve. So the step follows the prices that are in
the stage when it is taken, whoever set them.
"""

import tensorflow as tf

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.entrywise import maximum, zeros_like
from keras_dufp.algebra.stacks import beside
from keras_dufp.downlink import decoding, errors, forms, fp
from keras_dufp.downlink.link import TINY, Link
from keras_dufp.downlink.measurement import measure
from keras_dufp.solvers import first_order, newton, tuning
from keras_dufp.solvers.duals import Duals, each_decoding, no_duals, of_bands, started
from keras_dufp.solvers.first_order import Stage

PRICES = "prices"
# The layers know no `gamma`. Training sets their caution for that of the loss.
_GAMMA, _SOFTNESS = 0.05, 0.1


def applies(link: Link) -> bool:
    return link.has_goal or link.max_rate is not None


def lasting(link: Link, at: Stage) -> dict[str, Matrix]:
    """The memory that lasts from one layer to the next."""
    if PRICES in at.memory:
        kept = ("before", "is_new", "length", PRICES, *Duals._fields)
        return {name: at.memory[name] for name in kept if name in at.memory}
    is_new = zeros_like(at.V.power.small) + 1
    return _named(link, no_duals(link)) | {"before": at.V, "is_new": is_new, "length": is_new}


def price(
    link: Link, at: Stage, price_step: tf.Tensor, momentum: tf.Tensor, log_caution: tf.Tensor
) -> Stage:
    """Extrapolate V, measure there, and set the prices."""
    memory, cautious = lasting(link, at), errors.scaled(link, tf.exp(log_caution))
    V = at.V + newton.carried_on(at.V, memory["before"], memory["length"]) * momentum
    old = _duals(link, memory)
    measured = measure(cautious, V, old.extras, tuning.caution(link, _GAMMA, _SOFTNESS))
    old = started(cautious, measured, old, memory["is_new"])
    step = newton.newton_step(cautious, measured, old, price_step)
    size = step.metric.real.diagonal.row_sums + TINY
    memory = _named(link, step.duals) | {"before": at.V, "is_new": zeros_like(memory["is_new"])}
    memory |= {"metric": step.metric / size, "unit": step.share / size, "stride": step.stride}
    memory |= {
        "power": step.power,
        "share": step.share,
        "caution": zeros_like(size) + tf.exp(log_caution),
    }
    # The step is for where the prices are headed, which is further than a short step takes them.
    memory |= {"lead": step.lead, "length": step.length}
    weights = link.bands.spread(maximum(memory[PRICES], 0))
    heard = measured.decodings[0].heard
    return Stage(V, fp.auxiliaries(heard.g, fp.receivers(heard, weights), weights), memory)


def _ascent(link: Link, at: Stage) -> Matrix:
    """Half the Lagrangian's gradient."""
    memory, count = at.memory, at.memory["forms"].columns
    duals, link = _duals(link, memory), errors.scaled(link, link.bands.spread(memory["caution"]))
    caution, prices = (
        tuning.caution(link, _GAMMA, _SOFTNESS),
        duals.rates + memory["lead"][:, count:],
    )
    total = forms.gradients(link, at.V).combined(duals.forms + memory["lead"][:, :count])
    pairs = zip(decoding.decodings(link, at.V, caution), each_decoding(link, prices), strict=True)
    for each, row in pairs:
        total += decoding.gradients(link, at.V, each, caution, of_bands(link, row)).combined(
            zeros_like(row[:, :1]) + 1
        )
    return link.served_part(total)


def advance(link: Link, at: Stage, step_size: tf.Tensor) -> Stage:
    memory = dict(at.memory)
    if "residual" not in memory:
        ascent = _ascent(link, at)
        memory["priced"] = at.V
        memory["growth"] = 2 * ascent.column_inner(at.V) * memory["stride"] * memory["share"]
        memory["residual"] = memory["direction"] = ascent * memory["unit"]
    image = link.served_part(memory["metric"] @ memory["direction"])
    return first_order.conjugate(at._replace(memory=memory), image, step_size)


def finish(at: Stage) -> Stage:
    """Each stream's own step in power."""
    memory = dict(at.memory)
    if (growth := memory.pop("growth", None)) is None:
        return at
    V = memory.pop("priced")
    return at._replace(V=newton.moved(V, at.V - V, growth, memory["power"]), memory=memory)


def _named(link: Link, duals: Duals) -> dict[str, Matrix]:
    """The users' own prices stand apart from any of the common rate."""
    first, *common = each_decoding(link, duals.rates)
    rest = duals._asdict() | {"rates": next(iter(common), None)}
    return {name: x for name, x in rest.items() if x} | {PRICES: first}


def _duals(link: Link, memory: first_order.Memory) -> Duals:
    rates = beside([memory[name] for name in (PRICES, "rates") if name in memory]).small
    found = {name: x.small for name, x in memory.items() if name in Duals._fields}
    return Duals(found["forms"], rates, found.get("extras"), found["multipliers"], found["pulling"])
