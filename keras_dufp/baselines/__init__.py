"""Classical beamformers, as batched TensorFlow graphs that compute in float64 unless they say.

Each takes complex `H`, `[..., L, K]`, and returns `V` with its shape and type. `power`
broadcasts to `[...]`, and `noise`, `error_variance` and `weights` to `[..., K]`. The defaults are
those of `beamform`, but with no error unless it is `best_known`. New values and new batch sizes
cause no new trace. Where a method has `**cell`, it takes `nmse` and the keywords of real cells and
carriers as `beamform` does; the others refuse those of cells and carriers.
"""

from keras_dufp.baselines.accelerated import extrapolated_wmmse, greedy_wmmse
from keras_dufp.baselines.blocks import block_diagonalisation
from keras_dufp.baselines.carriers import greedy_scheduler, least_leakage
from keras_dufp.baselines.duality import least_power
from keras_dufp.baselines.efficiency import dinkelbach, efficient_rzf
from keras_dufp.baselines.iterative import fp, wmmse
from keras_dufp.baselines.linear import matched_filter, rzf, zf
from keras_dufp.baselines.search import best_known

__all__ = [
    "best_known",
    "block_diagonalisation",
    "dinkelbach",
    "efficient_rzf",
    "extrapolated_wmmse",
    "fp",
    "greedy_scheduler",
    "greedy_wmmse",
    "least_leakage",
    "least_power",
    "matched_filter",
    "rzf",
    "wmmse",
    "zf",
]
