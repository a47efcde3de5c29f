"""First beamformers: the matched filter, and error-aware regularised zero forcing."""

from keras_dufp.algebra import BlockDiagonal, Blocks, Diagonal, Matrix
from keras_dufp.algebra.eigen import eigenvectors
from keras_dufp.algebra.entrywise import over, root, row_max
from keras_dufp.downlink import multipliers
from keras_dufp.downlink.limits import filled, unit_columns
from keras_dufp.downlink.link import Link
from keras_dufp.downlink.quadratic import beams
from keras_dufp.solvers import gram

# Of a user's gain. What rounding leaves of a direction that it does not have gets no stream.
_LEAST_STRENGTH = 1e-6


def receivers(link: Link) -> BlockDiagonal:
    """For each user who is on, its strongest singular directions: one for each of its streams."""
    on = over(link.weights, 0)
    if link.streams is None:
        return Diagonal(on)
    own = Blocks.of(link.H.adjoint @ link.H, link.user_antennas)
    vectors = eigenvectors(own)
    strength = (vectors.adjoint @ own @ vectors).diagonal
    exists = over(strength - _LEAST_STRENGTH * link.each_stream(own.trace), 0)
    return vectors.scaled(link.streams * exists) * on


def matched_filter(link: Link, equal_powers: bool) -> Matrix:
    """`V = H` on those directions, at full power."""
    # V follows the physical H, so the rescaling by each user's noise is undone.
    V = link.served_part(link.H @ (receivers(link) * (link.root_noise / row_max(link.root_noise))))
    return filled(link, unit_columns(V) if equal_powers else V)


def rzf(link: Link) -> Matrix:
    """Error-aware RZF (Peel, Hochwald and Swindlehurst 2005) on them, with equal powers."""
    return gram.error_aware_rzf(link) if link.structure.is_textbook else general_rzf(link)


def general_rzf(link: Link) -> Matrix:
    """It is a WMMSE step in which each stream's load is 1 over its user's noise and error."""
    u = receivers(link) * root(over(link.gain) / (1 + link.error_variance))
    D = multipliers.ridge(link, u.gram.trace, multipliers.uniform(link))
    return filled(link, unit_columns(beams(link, u, D)))
