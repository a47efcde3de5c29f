"""First beamformers, on each user's strongest directions in a band or a group of bands."""

from keras_dufp.algebra import Matrix
from keras_dufp.algebra.entrywise import over, root, row_max, rsqrt
from keras_dufp.algebra.groups import group_sums
from keras_dufp.downlink import multipliers
from keras_dufp.downlink.limits import filled, full_power, unit_columns
from keras_dufp.downlink.link import TINY, Link
from keras_dufp.downlink.quadratic import beams
from keras_dufp.solvers import eigenbeams, gram
from keras_dufp.solvers.eigenbeams import receivers


def matched_filter(link: Link, equal_powers: bool) -> Matrix:
    """`V = H`, at full power."""
    link = _by_group(link)
    # V follows the physical H, so the rescaling by each user's noise is undone.
    V = link.served_part(link.H @ (receivers(link) * (link.root_noise / row_max(link.root_noise))))
    return filled(link, unit_columns(V) if equal_powers else V)


def rzf(link: Link) -> Matrix:
    """Error-aware RZF (Peel, Hochwald and Swindlehurst 2005), with equal powers."""
    return gram.error_aware_rzf(link) if link.structure.is_textbook else general_rzf(link)


def general_rzf(link: Link) -> Matrix:
    """It is a WMMSE step in which each stream's load is 1 over its user's noise and error."""
    link = _by_group(link)
    u = receivers(link) * root(over(link.gain) / (1 + link.error_variance))
    D = multipliers.ridge(link, u.gram.trace, multipliers.uniform(link))
    return filled(link, unit_columns(beams(link, u, D)))


def least_leakage(link: Link) -> Matrix:
    """The beams with the most signal over leakage and noise, with equal powers."""
    V = eigenbeams.eigenbeams(link)
    V *= eigenbeams.strongest(link, eigenbeams.strengths(link, V))
    on = link.bands.spread(over(group_sums(V.column_power, link.users))) * over(link.gain)
    V = eigenbeams.least_leakage(link, V, on / (1 + link.error_variance))
    return filled(link, unit_columns(V))


def for_all_users(link: Link) -> Matrix:
    """RZF. A group gets beams of about the least leakage, with strong users counting for less."""
    if link.bands.size == 1:
        return general_rzf(link._replace(structure=link.structure._replace(is_carrier=False)))
    bands, on = link.bands, over(link.weights, 0) * over(link.gain)
    snr = bands.over_carrier(link.gain) / bands.length / (1 + link.error_variance)
    loads = on * rsqrt(snr + TINY) / (1 + link.error_variance)
    return full_power(eigenbeams.least_leakage(link, eigenbeams.eigenbeams(link, 1), loads, 1))


def _by_group(link: Link) -> Link:
    return eigenbeams.narrowband(link) if link.structure.is_carrier else link
