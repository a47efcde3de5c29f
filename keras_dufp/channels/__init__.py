"""Channel generators. The error models are exported by `keras_dufp` itself."""

from keras_dufp.channels.generators import correlated, large_scale_gains, rayleigh

__all__ = ["correlated", "large_scale_gains", "rayleigh"]
