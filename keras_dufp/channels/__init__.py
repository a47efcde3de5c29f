"""Seeded channel generators."""

from keras_dufp.channels.generators import correlated, large_scale_gains, rayleigh

__all__ = ["correlated", "large_scale_gains", "rayleigh"]
