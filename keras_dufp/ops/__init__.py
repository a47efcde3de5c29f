"""Pure tensor functions on packed matrices, in units where power and noise are 1."""
