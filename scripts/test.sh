#!/usr/bin/env bash
# Installs into .venv and runs the tests. --quick leaves out those that are marked slow.
# Other arguments go to pytest.
set -euo pipefail
EXTRAS="[dev]"
source "$(dirname "$0")/environment.sh"
arguments=(--numprocesses auto --maxprocesses 4 --dist loadfile)
is_whole=true
for argument in "$@"; do
  case "$argument" in --quick | -k* | -m* | --l* | *tests*) is_whole=false ;; esac
  if [[ "$argument" == --quick ]]; then arguments+=(-m "not slow"); else arguments+=("$argument"); fi
done
if ! "$is_whole"; then exec pytest "${arguments[@]}"; fi

# A process keeps all that it has compiled, so the whole suite would not fit in 24 GB at once.
status=0
for folders in "tests/[a-f]*/" "tests/[g-z]*/"; do
  pytest "${arguments[@]}" $folders || status=$?
done
pytest "${arguments[@]}" tests/test_*.py || status=$?
exit "$status"
