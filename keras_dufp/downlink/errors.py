"""Channel errors: each column of user k errs by `CN(0, C_k)`.

Counted as noise, they add `tr(C_k V V^H)` to I_k, and `sum_k |u_k|^2 C_k` to A.
"""

import tensorflow as tf

from keras_dufp.algebra import Matrix, family
from keras_dufp.algebra.entrywise import maximum, root
from keras_dufp.algebra.groups import bands, copies, group_sums, joined_bands
from keras_dufp.algebra.stacks import Stack
from keras_dufp.downlink.link import TINY, Link


def stray_power(link: Link, V: Matrix) -> Matrix:
    """`tr(C_k V V^H)`, `[1, K]`: what each antenna of a user hears through its error."""
    each_band = link.bands.spread
    if link.error_covariance is not None:
        return maximum(family.traces(link.error_covariance, each_band(V @ V.adjoint)), 0)
    if link.error_profile is not None:
        return link.error_profile.column_inner(each_band(V.row_power))
    return link.error_variance * each_band(V.power)


def stray_by_user(link: Link, V: Matrix) -> Matrix:
    """The part of user k's stray power that comes with user j's beams, at (j, k).

    It is exact for diagonal covariances. For others it is shared out by the beams' power.
    """
    if link.error_profile is not None:
        return group_sums(link.error_profile.T @ link.bands.spread(V.abs2), link.users).T
    power = group_sums(V.column_power, link.users)
    return link.bands.spread(power / (power.row_sums + TINY)).T * stray_power(link, V)


def strays(link: Link, V: Matrix) -> tuple[Matrix, Matrix]:
    """`stray_power` through each user's own beams, and through all others."""
    if link.error_covariance is None:
        by_user = stray_by_user(link, V)
        return by_user.diagonal, by_user.off_diagonal.column_sums
    beams = bands(link.bands.spread(V).T, link.users).T
    each = (family.members(link.error_covariance) @ beams).inner(beams)
    own = maximum(joined_bands(each, link.users).T.like(V), 0)
    return own, maximum(stray_power(link, V) - own, 0)


def each_times(covariance: Matrix | None, profile: Matrix | None, V: Matrix) -> Matrix:
    """`C_k V` for a family or for diagonals, as a batch that is K times as long."""
    if covariance is not None:
        return family.members(covariance) @ copies(V, covariance.rows)
    assert profile is not None
    return copies(V, profile.columns) * bands(profile.T, profile.columns).T


def own_times(covariance: Matrix, V: Matrix) -> Matrix:
    """Each user's columns of V, times its own C_k."""
    users = covariance.rows
    return joined_bands((family.members(covariance) @ bands(V.T, users).T).T, users).T.like(V)


def gradients(link: Link, V: Matrix, loads: Matrix, weights: Matrix, summed: bool) -> Stack:
    """`loads_k C_k V diag(weights_k)` over a group's bands: for each user, or `summed`."""
    sums, C, profile = link.bands.sums, link.error_covariance, link.error_profile
    if link.structure.has_isotropic_errors:
        factors = weights * sums(loads * link.error_variance).T
        return Stack.of(V).scaled(factors.column_sums if summed else factors)
    each = each_times(C and sums(C * loads.T.like(C)), profile and sums(profile * loads), V)
    stack = Stack.of_members(each, link.users, V).scaled(weights)
    return stack._replace(flat=stack.flat.column_sums) if summed else stack


def error_load(link: Link, loads: Matrix) -> Matrix:
    """`sum_k loads_k C_k`: complex `[L, L]`, or its diagonal as a column if that is all of it."""
    if link.error_covariance is not None:
        return link.bands.sums(family.weighted_sum(link.error_covariance, loads))
    if link.error_profile is not None:
        return link.bands.sums(link.error_profile.row_inner(loads))
    return link.bands.sums(loads.dot(link.error_variance))


def spread(link: Link) -> Matrix:
    """What turns white samples into errors."""
    if link.error_covariance is not None:
        return family.roots(link.error_covariance)
    return link.each_stream(root(link.error_profile or link.error_variance))


def scaled(link: Link, factor: Matrix | tf.Tensor | float) -> Link:
    """`link` with every C_k times `factor`."""
    return link._replace(
        error_variance=link.error_variance * factor,
        error_profile=link.error_profile and link.error_profile * factor,
        error_covariance=link.error_covariance and link.error_covariance * factor,
    )
