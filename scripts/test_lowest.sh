#!/usr/bin/env bash
# Runs a short subset of the tests on the lowest TensorFlow and Keras that setup.py allows.
# With --newest it takes the newest instead, as a recent PYTHON needs.
set -euo pipefail
cd "$(dirname "$0")/.."
pins=(tensorflow==2.19.1 keras==3.10.0)
if [[ "${1:-}" == --newest ]]; then pins=(tensorflow keras); fi
LOWEST="$(mktemp -d)"
trap 'rm -rf "$LOWEST"' EXIT
# A copy, so that another install may run in the checkout meanwhile.
cp -r setup.py pyproject.toml README.md keras_dufp keras_dufp_cli tests "$LOWEST"
cd "$LOWEST"
"${PYTHON:-python3}" -m venv venv
venv/bin/pip install --quiet --disable-pip-version-check --no-compile --editable . \
  "${pins[@]}" hypothesis pytest
venv/bin/python -c "import tensorflow_probability as tfp; tfp.distributions.Normal(0, 1).sample()"
venv/bin/pytest -q -p no:cacheprovider tests/layers/test_layers.py tests/algebra/test_blocks.py \
  tests/algebra/test_private.py::test_this_release_has_them_all \
  tests/models/test_uidufp.py::test_without_injection_a_compiled_step_follows_the_gradient_of_eq_18 \
  tests/models/test_unfolded.py::test_it_trains_saves_with_shared_layers_and_solves_through_beamform \
  tests/downlink/test_cells.py::test_wmmse_is_the_matrix_iteration \
  tests/test_beamform.py::test_leading_axes_types_and_per_channel_parameters
