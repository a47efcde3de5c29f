"""The functions of single numbers that a program has, in C and in NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special


class Formula(NamedTuple):
    code: str
    evaluate: Callable[..., np.ndarray]


FORMULAS = {
    "add": Formula("({} + {})", np.add),
    "multiply": Formula("({} * {})", np.multiply),
    "divide": Formula("({} / {})", np.divide),
    # Unlike "divide", it never becomes a product with the reciprocal of a constant.
    "exact_divide": Formula("({} / {})", np.divide),
    "square": Formula("square({})", np.square),
    "maximum": Formula("larger_or_nan({}, {})", np.maximum),
    "minimum": Formula("smaller_or_nan({}, {})", np.minimum),
    # These are faster, but the first argument must not be NaN.
    "bounded_maximum": Formula("larger({}, {})", np.maximum),
    "bounded_minimum": Formula("smaller({}, {})", np.minimum),
    "abs": Formula("magnitude({})", np.abs),
    "sqrt": Formula("root({})", np.sqrt),
    "exp": Formula("exponential({})", np.exp),
    "log": Formula("logarithm({})", np.log),
    "tanh": Formula("hyperbolic_tangent({})", np.tanh),
    "less": Formula("truth(less({}, {}))", np.less),
    "less_equal": Formula("truth(less_equal({}, {}))", np.less_equal),
    "equal": Formula("truth(equal({}, {}))", np.equal),
    "where": Formula("where({}, {}, {})", np.where),
    # These are rare, and go to libm lane by lane.
    **{
        name: Formula(f"each({name}f, {{}})", getattr(np, name))
        for name in ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh")
    },
    **{
        name: Formula(f"each({name}f, {{}})", getattr(np, name))
        for name in ("asinh", "acosh", "atanh", "log1p", "expm1", "floor", "ceil", "trunc", "rint")
    },
    "erf": Formula("each(erff, {})", special.erf),
    "erfc": Formula("each(erfcf, {})", special.erfc),
    "atan2": Formula("each_pair(atan2f, {}, {})", np.atan2),
    "fmod": Formula("each_pair(fmodf, {}, {})", np.fmod),
    "pow": Formula("each_pair(powf, {}, {})", np.power),
}
