#!/usr/bin/env bash
# Installs into .venv and runs the tests. --quick leaves out those that are marked slow.
# Other arguments go to pytest.
set -euo pipefail
EXTRAS="[dev]"
source "$(dirname "$0")/environment.sh"
arguments=(--numprocesses auto --maxprocesses 4 --dist loadfile)
for argument in "$@"; do
  if [[ "$argument" == --quick ]]; then arguments+=(-m "not slow"); else arguments+=("$argument"); fi
done
pytest "${arguments[@]}"
