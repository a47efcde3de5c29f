#!/usr/bin/env bash
# Installs into .venv and runs the tests. --quick leaves out those that are marked slow.
# Paths under tests/ choose what runs, and other arguments go to pytest.
set -euo pipefail
EXTRAS="${EXTRAS:-[dev]}"
source "$(dirname "$0")/environment.sh"
groups=() options=(--quiet)
for argument in "$@"; do
  case "$argument" in
    --quick) options+=(-m "not slow") ;;
    tests/*) groups+=("$argument") ;;
    *) options+=("$argument") ;;
  esac
done
[ "${#groups[@]}" -gt 0 ] || groups=(tests/export/test_*.py tests/test_*.py $(
  ls -d tests/*/ | grep -vE '/(export|fixtures|__pycache__)/'
))

# A process keeps all that it has compiled, so each group gets its own. Status 5 is "none chosen".
run_group() {
  output="$(pytest "$@" 2>&1)" && status=0 || status=$?
  printf '== %s\n%s\n' "${!#}" "$output"
  [ "$status" = 0 ] || [ "$status" = 5 ]
}
export -f run_group
cores="$(getconf _NPROCESSORS_ONLN)"
printf '%s\n' "${groups[@]}" |
  xargs -P "$((cores < 4 ? cores : 4))" -I {} bash -c 'run_group "$@"' - "${options[@]}" {}
