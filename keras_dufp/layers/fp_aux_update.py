"""The update of the auxiliary variables of fractional programming."""

import keras

from keras_dufp.layers.state import StateLayer
from keras_dufp.ops import fp, iterate
from keras_dufp.ops.link import Link


@keras.saving.register_keras_serializable("keras_dufp")
class FPAuxUpdate(StateLayer):
    """Sets the state's `g` and `u`, `[..., K]`, to their optima for its beamformer.

    With `S_k = |h_k^H v_k|^2`, and `I_k` the interference plus noise:
    `g_k = S_k / I_k`, then `u_k = sqrt(w_k (1 + g_k)) h_k^H v_k / (S_k + I_k)`.
    """

    writes = ("g", "u")
    may_tile = True

    def update(self, link: Link) -> Link:
        g, u = fp.auxiliaries(iterate.gains(link), link.weights)
        return link._replace(g=g, u=u)
