"""Keras models that map channels to beamformers."""
