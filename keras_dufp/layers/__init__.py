"""Keras layers that pass one state from each to the next."""
