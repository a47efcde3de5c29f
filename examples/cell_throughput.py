"""A cell over many slots, with Sionna's link adaptation: the throughput that each user gets."""

import support.quiet  # noqa: F401

# isort: split
import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure

import keras_dufp as dufp
from keras_dufp.scores.evaluation import interval_of_mean
from support.link import BLOCK, sinr_of
from support.options import parse_options
from support.plots import LINES, save
from support.tables import write_table
from support.tr38901 import RESOURCE_BLOCK, draw_soundings

# isort: split
from sionna.sys import EESM, OuterLoopLinkAdaptation, PHYAbstraction

SLOT, SPEEDS = 0.5e-3, (0.3, 1.5)  # In s and m/s
POWER_DBM, NOISE_DBM = 44, -92
# The base station knows the last slot's sounding. Its error is that noise and a little ageing.
SOUNDING_NMSE, ERROR_NMSE = 0.01, 0.011
CARRIER = {"bands_per_precoder": 4, "total_streams": 8, "max_rate": 7.4}
DOWNLINK_256_QAM = {"mcs_table_index": 2, "mcs_category": 1}
OURS, GREEDY = "beamform, proportional fair", "Greedy scheduler with RZF"

options = parse_options(__doc__)
sizes = {"full": (16, 100, 24, 8, 16), "quick": (4, 50, 24, 8, 16), "tiny": (1, 3, 8, 2, 3)}
drops, slots, bands, antennas, users = sizes[options.scale]
seed, noise = options.settings.test_seed, 10 ** ((NOISE_DBM - POWER_DBM) / 10)

grid = {"soundings": slots + 1, "interval": SLOT, "bands": bands, "band_spacing": RESOURCE_BLOCK}
H = draw_soundings("umi", drops, antennas, users, **grid, speeds=SPEEDS, seed=seed)
gain = np.mean(abs(H) ** 2, (1, 2, 3), keepdims=True)  # H is [drops, slots, bands, L, K]
errors = dufp.channels.rayleigh(drops * slots * bands, antennas, users, seed)
true, known = H[:, 1:], H[:, :-1] + np.sqrt(SOUNDING_NMSE * gain) * errors.reshape(H[:, 1:].shape)
error_variance = ERROR_NMSE * gain[..., 0, :]

cell = {"power": 1.0, "noise": noise, "error_variance": error_variance, **CARRIER}
precoders = {
    OURS: dufp.beamform(known, objective="proportional_fair", **cell),
    GREEDY: dufp.baselines.greedy_scheduler(known, **cell),
}
# From here on, the first axis is that of the methods.
V = np.stack(list(precoders.values()))
expected = sinr_of(known.conj().swapaxes(-2, -1), V, noise + error_variance).astype("float32")
real = sinr_of(true.conj().swapaxes(-2, -1), V, noise).astype("float32")

link, effective_sinr = PHYAbstraction(), EESM()
adaptation = OuterLoopLinkAdaptation(link, users, bler_target=0.1, batch_size=[len(V), drops])


@tf.function
def send(expected: tf.Tensor, real: tf.Tensor, scheme: tf.Tensor, acknowledged: tf.Tensor) -> tuple:
    """One slot. A user has one scheme for all the bands on which its beam is not 0."""

    def over_bands(sinr: tf.Tensor, scheme: tf.Tensor) -> tf.Tensor:
        return effective_sinr(sinr[..., None, :, :, None], scheme, **DOWNLINK_256_QAM)

    elements = BLOCK * tf.reduce_sum(tf.cast(real > 0, tf.int32), -2)
    scheme = adaptation(elements, acknowledged, over_bands(expected, scheme), **DOWNLINK_256_QAM)
    bits, acknowledged, *_ = link(
        scheme, sinr_eff=over_bands(real, scheme), num_allocated_re=elements, **DOWNLINK_256_QAM
    )
    return bits, scheme, acknowledged


scheme = tf.zeros([len(V), drops, users], tf.int32)
acknowledged, delivered, answers = scheme - 1, 0, []  # -1 is Sionna's "nothing was sent"
for slot in range(slots):
    bits, scheme, acknowledged = send(expected[:, :, slot], real[:, :, slot], scheme, acknowledged)
    delivered += bits.numpy()
    answers.append(acknowledged.numpy())
throughputs = delivered / (slots * SLOT) / 1e6

figure = Figure(figsize=(6.4, 4.4), layout="constrained")
axes, rows = figure.subplots(), []
for index, (method, own) in enumerate(zip(precoders, throughputs, strict=True)):
    style = {name: LINES[index][name] for name in ("color", "linestyle")}
    axes.ecdf(own.ravel(), label=method, **style)
    answered, gains = np.array(answers)[:, index], (own - throughputs[-1]).mean(-1)
    row = {"method": method, "mean_mbps": float(own.mean())}
    row |= {"gain": float(gains.mean()), "gain_95": interval_of_mean(gains) if drops > 1 else ""}
    row |= {f"quantile_{x}": float(np.percentile(own, x)) for x in (5, 50, 95)}
    rows.append(row | {"bler": float((answered == 0).sum() / max((answered >= 0).sum(), 1))})
axes.set(xlabel="A user's throughput (Mbit/s)", ylabel="Share of users with less", xlim=0)
axes.grid(alpha=0.25)
settings = {"antennas": antennas, "users": users, "bands": bands, "slots": slots, "drops": drops}
write_table(options.out / "cell_throughput.csv", rows, settings | {"seed": seed})
save(figure, options.out / "cell_throughput")
