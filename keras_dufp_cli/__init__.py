"""The `keras-dufp` command. It lies outside `keras_dufp` so that `--help` needs no TensorFlow."""
