"""Differentiable optimisation layers for robust downlink beamforming.

Values are linear, in any units that match. The functions give NumPy arrays for NumPy arrays, and
tensors, with gradients, if an argument is a tensor.
"""

from keras_dufp.arguments import backend as _backend  # noqa: F401

# isort: split
from keras_dufp import baselines, channels
from keras_dufp.batching.cache import keep_compiled
from keras_dufp.channels.error_models import ChannelAgeing, CovarianceError, MeasuredResiduals
from keras_dufp.export import export_model
from keras_dufp.files import Layout, load_channels, save_beamformers
from keras_dufp.layers.adaptive_update import AdaptiveUpdate
from keras_dufp.layers.complex_parts import ToComplex, ToReal
from keras_dufp.layers.fp_aux_update import FPAuxUpdate
from keras_dufp.layers.pgd_step import PGDStep
from keras_dufp.layers.power_projection import PowerProjection
from keras_dufp.layers.readout import Readout
from keras_dufp.layers.start import MatchedFilter, RZFStart
from keras_dufp.layers.uncertainty_injection import UncertaintyInjection
from keras_dufp.models.adaptive import AdaptiveBeamformer
from keras_dufp.models.beamform_layer import Beamform
from keras_dufp.models.dlui import DLUI
from keras_dufp.models.inference import beamform, compile_ahead
from keras_dufp.models.uidufp import UIDUFP
from keras_dufp.models.unfolded import Unfolded
from keras_dufp.precoding import RobustPrecoder, robust_precoding_matrix
from keras_dufp.prediction import predict_channel
from keras_dufp.scores.assessment import assess
from keras_dufp.scores.evaluation import outage_rates, rates, robust_wsr, wsr
from keras_dufp.scores.losses import QuantileWSRLoss
from keras_dufp.scores.metrics import RobustWSR
from keras_dufp.scores.rate_loss import RateLoss

__all__ = [
    "DLUI",
    "UIDUFP",
    "AdaptiveBeamformer",
    "AdaptiveUpdate",
    "Beamform",
    "ChannelAgeing",
    "CovarianceError",
    "FPAuxUpdate",
    "Layout",
    "MatchedFilter",
    "MeasuredResiduals",
    "PGDStep",
    "PowerProjection",
    "QuantileWSRLoss",
    "RZFStart",
    "RateLoss",
    "Readout",
    "RobustPrecoder",
    "RobustWSR",
    "ToComplex",
    "ToReal",
    "UncertaintyInjection",
    "Unfolded",
    "assess",
    "baselines",
    "beamform",
    "channels",
    "compile_ahead",
    "export_model",
    "keep_compiled",
    "load_channels",
    "outage_rates",
    "predict_channel",
    "rates",
    "robust_precoding_matrix",
    "robust_wsr",
    "save_beamformers",
    "wsr",
]
