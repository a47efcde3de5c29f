"""The kinds of problem that every solver meets, and one batch that puts each to all checks."""

from typing import NamedTuple

import numpy as np

import reference
from cell_reference import covariances
from keras_dufp.downlink.parameters import AXES, LIMITS

USERS, STEP = 3, 1e-6
OWN_SITE = np.array([[1, 1, 0], [0, 0, 1]], bool)
SHARED_SITES = np.array([[1, 1, 0], [0, 1, 1]], bool)
DENSE = 0.05 * covariances(USERS, 4)
DIAGONAL = np.linspace(0.01, 0.1, USERS * 4).reshape(USERS, 4, 1) * np.eye(4)
# Reversing the users leaves these as they are, so one model serves both orders.
STREAMS = {"user_antennas": 2, "streams": (2, 1, 2)}
ALL_LIMITS = {"power": 9.0, "site_power": [4.0, 9.0], "antenna_power": 3.0}
EVERYTHING = STREAMS | ALL_LIMITS | {"serving": SHARED_SITES, "error_covariance": DENSE}


class Kind(NamedTuple):
    keywords: dict
    antennas: int = 4
    bands: tuple = ()  # The amplitude of each

    @property
    def link(self):
        usual = {"noise": [0.5, 1.0, 2.0], "weights": [1.0, 2.0, 0.7]}
        usual |= {} if "error_covariance" in self.keywords else {"error_variance": [0.02, 0, 0.1]}
        usual |= {} if self.keywords.keys() & set(LIMITS) else {"power": 10.0}
        return {k: np.array(x) if k in AXES else x for k, x in (usual | self.keywords).items()}


KINDS = {
    "paper": Kind({}),
    "more users than antennas": Kind({}, antennas=2),
    "antenna limits": Kind({"antenna_power": [1.0, 2.0, 3.0, 4.0], "error_covariance": DENSE}),
    "two cells": Kind(
        {"site_power": [4.0, 9.0], "serving": OWN_SITE, "error_covariance": DIAGONAL}
    ),
    "users of three antennas": Kind({"user_antennas": 3, "streams": 2}, antennas=5),
    "all keywords of a cell": Kind(EVERYTHING),
    "one band, few streams": Kind({"total_streams": 2, "max_rate": [3.0, 2.5, 4.0]}),
    "null bands, a short last group": Kind(
        {"bands_per_precoder": 2, "max_rate": [2.0, 2.0, 2.0]}, bands=(1, 0, 0, 0, 0.7, 1, 1.5)
    ),
    "fewer bands than a group": Kind(
        {"bands_per_precoder": 4, "antenna_power": 2.5}, bands=(1, 0.5, 1)
    ),
    "all keywords of a carrier": Kind(
        EVERYTHING | {"bands_per_precoder": 2, "total_streams": 3, "max_rate": [3.0, 2.5, 4.0]},
        bands=(1, 2, 1),
    ),
}

# The rows of a batch. Those after these are degenerate.
PLAIN, DISGUISED, AHEAD, BEHIND, NO_CHANNEL, NO_WEIGHT, ZERO = range(7)
_GAIN, _POWER = 1e-14, 1e3
_UNITS = dict.fromkeys(LIMITS, _POWER) | {"noise": _GAIN * _POWER}
_UNITS |= {"error_variance": _GAIN, "error_covariance": _GAIN}


class Batch(NamedTuple):
    channel: np.ndarray
    links: list  # The keywords of each row
    direction: np.ndarray  # From PLAIN to AHEAD, over STEP

    @property
    def arrays(self):
        """The keywords that are arrays, with the batch's axes."""

        def stacked(name):
            rows = np.stack([link[name] for link in self.links])
            missing = self.channel.ndim - 2 + len(AXES[name]) - rows.ndim
            return rows.reshape(len(rows), *[1] * missing, *rows.shape[1:])

        return {name: stacked(name) for name in self.links[0] if name in AXES}


def batch_of(kind, turns_each_band=True):
    link, size = kind.link, kind.keywords.get("user_antennas", 1)
    amplitudes = np.reshape(kind.bands, (-1, 1, 1)) if kind.bands else np.ones((1, 1))
    H, direction = amplitudes * reference.channels(
        2, *amplitudes.shape[:-2], kind.antennas, USERS * size
    )
    is_first = np.arange(USERS * size) < size
    rank_one = H[..., ::size].repeat(size, -1)
    rows = [
        (H, link),
        _disguised(H, link, size, H.shape[:-2] if turns_each_band else ()),
        (H + STEP * direction, link),
        (H - STEP * direction, link),
        (H * ~is_first, _unknown(link, [0, 1, 1])),
        (H, link | {"weights": link["weights"] * [0, 1, 1]}),
        (0 * H, _unknown(link, [0, 0, 0])),
        (H * ~is_first, link),  # With a covariance, that is all that is known of the first user
        (rank_one, link),
        (np.where(is_first, np.roll(H, -size, -1), H), link),  # Two identical users
        (H * (np.arange(kind.antennas) > 0)[:, None], link),  # A dead antenna
        (1e3 * H, link),
        (1e-2 * H, link),
    ]
    return Batch(np.array([h for h, _ in rows]), [x for _, x in rows], direction)


def _unknown(link, kept):
    """A user with a covariance is served even if its channel is zero."""
    if "error_covariance" not in link:
        return link
    return link | {"error_covariance": link["error_covariance"] * np.reshape(kept, (-1, 1, 1))}


def _disguised(H, link, size, bands):
    """The same problem in other units, with the users reversed, and in other receiver bases."""
    turns = np.linalg.qr(reference.channels(*bands, USERS, size, size, seed=2))[0]
    by_user = H.reshape(*H.shape[:-1], USERS, size)
    turned = np.einsum("...lka,...kab->...lkb", by_user, turns * np.exp(1j))[..., ::-1, :]
    changed = {name: x * _UNITS[name] if name in _UNITS else x for name, x in link.items()}
    for name in link.keys() & {name for name, axes in AXES.items() if "K" in axes}:
        changed[name] = np.flip(changed[name], AXES[name].index("K"))
    return np.sqrt(_GAIN) * turned.reshape(H.shape), changed
