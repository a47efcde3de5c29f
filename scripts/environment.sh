# Sourced by the other scripts: makes the environment, and installs the package with EXTRAS.
cd "$(dirname "${BASH_SOURCE[0]}")/.."
VENV="${VENV:-.venv}"
[ -x "$VENV/bin/pip" ] || "${PYTHON:-python3}" -m venv "$VENV"
export PATH="$(cd "$VENV" && pwd)/bin:$PATH"
echo "Installing into $VENV"
pip install --quiet --disable-pip-version-check --editable ".${EXTRAS:-}"
