"""Scores of beamformers, as functions, losses and metrics."""
