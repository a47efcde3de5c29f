"""Read channels from files and write beamformers to them, in the user's own convention.

`formats` lists the arrays in a file, `conversion` makes channels of one, and `output` writes.
"""

from keras_dufp.files.conversion.channels import ChannelFile
from keras_dufp.files.layouts import Layout, predicted_layout
from keras_dufp.files.limits import DEFAULT_MAX_BYTES
from keras_dufp.files.output.atomic import atomic_path, check_output
from keras_dufp.files.output.results import (
    BEAMFORMER_SUFFIXES,
    NAMED_ARRAY_SUFFIXES,
    save_beamformers,
    save_results,
)
from keras_dufp.files.reading import (
    load_channels,
    read_channel_file,
    read_covariance,
    read_mask,
    read_probes,
)

__all__ = [
    "BEAMFORMER_SUFFIXES",
    "DEFAULT_MAX_BYTES",
    "NAMED_ARRAY_SUFFIXES",
    "ChannelFile",
    "Layout",
    "atomic_path",
    "check_output",
    "load_channels",
    "predicted_layout",
    "read_channel_file",
    "read_covariance",
    "read_mask",
    "read_probes",
    "save_beamformers",
    "save_results",
]
