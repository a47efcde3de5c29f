"""Writes models for programs that do not have this package."""

from keras_dufp.export.formats import export_model, format_of

__all__ = ["export_model", "format_of"]
