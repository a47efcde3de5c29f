"""The iterations of the classical baselines, on a `Link`."""
