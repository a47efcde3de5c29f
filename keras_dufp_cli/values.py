"""Turns the text of a flag into a checked value."""

import argparse
import math
from collections.abc import Callable
from typing import Any


def _number(rule: str, holds: Callable[[float], bool], kind: type = float) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if math.isfinite(value := kind(text)) and holds(value):
                return value
        except (ValueError, OverflowError):
            pass
        raise argparse.ArgumentTypeError(f"must be {rule}; received {text}")

    return parse


finite = _number("finite", math.isfinite)
positive = _number("positive and finite", lambda x: x > 0)
non_negative = _number("non-negative and finite", lambda x: x >= 0)
level = _number("between -250 and 250", lambda x: abs(x) <= 250)
probability = _number("strictly between 0 and 1", lambda x: 0 < x < 1)
fraction = _number("at least 0 and under 1", lambda x: 0 <= x < 1)
count = _number("a positive integer", lambda x: x > 0, int)
whole = _number("a non-negative integer", lambda x: x >= 0, int)
seed = _number("an integer from 0 to 2**31 - 1", lambda x: 0 <= x < 2**31, int)
_finite_bound = _number("positive, or inf for none", lambda x: x > 0)


def bound(text: str) -> float:
    return math.inf if text.strip().lower() == "inf" else _finite_bound(text)


def keyword(text: str) -> str:
    """A name of the library's, which may be spelled with hyphens."""
    return text.replace("-", "_")


def watts(text: str) -> float:
    return 10 ** (level(text) / 10 - 3)


def list_of(parse: Callable[[str], float]) -> Callable[[str], float | list[float]]:
    return lambda text: [parse(x) for x in text.split(",")] if "," in text else parse(text)
