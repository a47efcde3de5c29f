"""Reads and moves the iterate of a link, whether it is V or the K x K matrix X in `V = H X`.

The matched filter, gradient steps and scalings all stay in the span of the channels. There a step
is one product with the Gram matrix, whatever the number of antennas.
"""

import tensorflow as tf

from keras_dufp.ops import packed
from keras_dufp.ops.link import Link
from keras_dufp.ops.projection import project_total
from keras_dufp.ops.tracing import stored, stored_in_order


def working_link(link: Link, in_span: bool) -> Link:
    """A link that has no iterate yet, in the form that is fastest for many steps."""
    if not in_span:
        return link.tiled()
    link = link._replace(channel=stored(packed.adjoint_matmul(link.channel, link.channel))).tiled()
    # As a combination of its own columns, the channel is the identity.
    identity = packed.complex_eye(link.users, link.channel.dtype)
    return link._replace(channel=identity, gram=packed.operator(link.channel))


def restored(link: Link, iterate: tf.Tensor, in_span: bool) -> Link:
    """`link` with the beamformer that an iterate of its `working_link` stands for."""
    iterate = packed.laid_out_like(iterate, link.channel)
    if in_span:
        # A power that comes through the Gram matrix is less exact, so it is limited once more.
        iterate = project_total(packed.matmul(link.channel, stored_in_order(iterate)))
    return link._replace(beamformer=iterate)


def gains(link: Link) -> tf.Tensor:
    """`H^H V`: entry (k, j) is what user k hears of beam j."""
    if link.gram is not None:
        return link.gains
    return stored(packed.real_matmul(packed.adjoint_operator(link.channel), link.beamformer))


def power(link: Link) -> tf.Tensor:
    return packed.total_power(link.beamformer, link.gains)


def moved(link: Link, iterate: tf.Tensor) -> Link:
    link = link._replace(beamformer=stored(iterate))
    if link.gram is None:
        return link
    return link._replace(gains=stored(packed.real_matmul(link.gram, link.beamformer)))


def scaled(link: Link, factor: tf.Tensor) -> Link:
    if link.gram is None:
        return link._replace(beamformer=stored(link.beamformer * factor))
    return link._replace(beamformer=link.beamformer * factor, gains=link.gains * factor)
