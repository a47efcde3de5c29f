#!/usr/bin/env bash
# Installs into .venv and runs the tests. Arguments go to pytest.
set -euo pipefail
EXTRAS="[dev]"
source "$(dirname "$0")/environment.sh"
pytest --numprocesses auto --maxprocesses 4 --dist loadfile "$@"
