"""Users whose mean channel is zero, so that only their covariance is known.

Every method steers by the means, and takes a user without one for off. So each such user gets a
faint mean along its leading eigenvector, which moves no score. The solvers then take that direction
for known, at the gain that it exceeds with probability `1 - gamma`. For a covariance of rank 1, the
rate on that channel is exactly the outage rate.
"""

import math

import numpy as np

from keras_dufp.algebra import Matrix, constant, family
from keras_dufp.algebra.entrywise import column_max, first_greatest, maximum, over, root
from keras_dufp.algebra.groups import bands, group_sums, joined_bands
from keras_dufp.algebra.loops import repeat, where_needed
from keras_dufp.algebra.matrix import in_order
from keras_dufp.downlink.errors import own_times
from keras_dufp.downlink.limits import unit_columns
from keras_dufp.downlink.link import Link

# Of the error's variance.
_FAINT = 1e-4
# Rounding must not leave a user without a greatest entry.
_TIED = 1 - 1e-5
# Convergence is slow only between eigenvalues so close that the choice hardly matters.
_POWER_ITERATIONS = 12


def with_faint_means(link: Link) -> Link:
    """A null band stays null, unless the whole carrier is zero."""
    if link.structure.has_isotropic_errors:
        return link
    total, is_used = link.bands.over_carrier, over(link.gain.row_sums)
    is_used = maximum(is_used, 1 - over(total(is_used), 0)) * over(link.presence, 0)
    lacks_mean = (1 - over(total(link.gain))) * is_used * over(link.error_variance)
    amplitude = link.each_stream(root(lacks_mean * link.error_variance.stopped * _FAINT))
    means = where_needed(
        over(lacks_mean.row_sums, 0), lambda x: _leading(link, x) * amplitude, 0.0 * link.H.stopped
    )
    return link._replace(H=in_order(link.H + means), lacks_mean=lacks_mean)


def _leading(link: Link, zero: Matrix) -> Matrix:
    # Chirps, since no array has a direction that is orthogonal to them.
    antennas, columns = np.ogrid[: link.H.rows, : link.H.columns]
    chirps = np.exp(1j * np.sqrt(2 + columns // link.user_antennas) * (antennas + 1) ** 2)
    if link.error_profile:
        # They also spread users over antennas that are equally good.
        size = link.each_stream(link.error_profile) * constant(1 + chirps.real / 100, zero.dtype)
        return unit_columns(zero + first_greatest(over(size - column_max(size) * _TIED, 0).T).T)
    assert link.error_covariance is not None
    C, first = link.error_covariance.stopped, zero + constant(chirps, zero.dtype)
    return repeat(_POWER_ITERATIONS, lambda _, x: unit_columns(own_times(C, x)), first)


def at_outage(link: Link, gamma: float) -> Link:
    """The link that the solvers take. What is left of each covariance stays an error."""
    if (lacks_mean := link.lacks_mean) is None:
        return link
    size, is_dense = link.user_antennas, link.error_covariance is not None

    def known(parts: tuple[Matrix, Matrix, Matrix]) -> tuple[Matrix, Matrix, Matrix]:
        H, errors, variance = parts
        u = unit_columns(H.stopped) * link.each_stream(lacks_mean)
        if is_dense:
            gain = group_sums(own_times(errors, u).column_inner(u), link.users) / size
            own = bands((u * link.each_stream(root(gain / size))).T, link.users).T
            errors -= joined_bands(family.of_one(own @ own.adjoint), link.users)
        else:
            lost = errors * group_sums(u.abs2, link.users) / size
            gain, errors = lost.column_sums, errors - lost
        # The power of a Rayleigh channel is exponential.
        H = H * (1 - link.each_stream(lacks_mean))
        H += u * link.each_stream(root(gain * -math.log1p(-gamma)))
        return H, errors, maximum(variance - gain / H.rows, 0)

    errors = link.error_covariance or link.error_profile
    assert errors is not None
    H, errors, variance = where_needed(
        over(lacks_mean.row_sums, 0), known, (link.H, errors, link.error_variance)
    )
    link = link._replace(H=H, error_variance=variance, lacks_mean=None)
    return (
        link._replace(error_covariance=errors) if is_dense else link._replace(error_profile=errors)
    )
