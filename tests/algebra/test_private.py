"""A release of TensorFlow may change any private interface, so they are kept in one place."""

import re

from programs import ROOT


def test_no_other_module_reaches_for_one():
    pattern = (
        r"tensorflow\.(python|core|compiler)|keras\.src|__internal__|(model|layer|graph|op)\._"
    )
    for path in ROOT.glob("keras_dufp*/**/*.py"):
        found = re.search(pattern, path.read_text(encoding="utf-8"))
        assert path.name == "private.py" or not found, (path, found)
