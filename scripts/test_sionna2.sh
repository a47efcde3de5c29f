#!/usr/bin/env bash
# Tests the recipe for Sionna 2, which cannot share an environment with Sionna 1.
set -euo pipefail
cd "$(dirname "$0")/.."
SCRATCH="$(mktemp -d)"
trap 'rm -rf "$SCRATCH"' EXIT
# A copy, so that another install may run in the checkout meanwhile.
cp -r setup.py pyproject.toml README.md keras_dufp keras_dufp_cli docs tests "$SCRATCH"
cd "$SCRATCH"
"${PYTHON:-python3}" -m venv venv
# The release of torch is that of the test extra, for the reason that setup.py gives.
venv/bin/pip install --quiet --disable-pip-version-check --no-compile --editable . \
  torch==2.13.0 "sionna-no-rt>=2.2,<3" hypothesis pytest
venv/bin/pytest -q -p no:cacheprovider tests/test_sionna2.py
