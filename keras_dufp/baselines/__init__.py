"""Classical beamformers, as batched TensorFlow graphs that compute in float64.

Each takes complex `H`, `[..., L, K]`, and returns `V` with its shape and type. `power`
broadcasts to `[...]`, and `noise`, `error_variance` and `weights` to `[..., K]`. New values and
new batch sizes cause no new trace.
"""

from keras_dufp.baselines.iterative import fp, wmmse
from keras_dufp.baselines.linear import matched_filter, rzf, zf
from keras_dufp.baselines.search import best_known

__all__ = ["best_known", "fp", "matched_filter", "rzf", "wmmse", "zf"]
