#!/usr/bin/env bash
# Installs into .venv, trains briefly, and compares with the baselines.
set -euo pipefail
source "$(dirname "$0")/environment.sh"
TF_CPP_MIN_LOG_LEVEL=2 python examples/quickstart.py "$@"
