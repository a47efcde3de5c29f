"""Which axis of a stored array is which, and whether it holds H or its conjugate."""

import re
from dataclasses import dataclass

ANTENNAS, USERS, USER_ANTENNAS, SITES = "L", "K", "Nr", "S"
BATCH, ANY_BATCH, TIMES, BANDS, PARTS = "n", "...", "T", "F", "ri"
BATCH_WORDS = (BATCH, ANY_BATCH, TIMES, BANDS)
_SINGLE_WORDS = (ANTENNAS, USERS, USER_ANTENNAS, SITES, TIMES, BANDS, ANY_BATCH, PARTS)
_WORDS = {word.lower(): word for word in (*_SINGLE_WORDS, BATCH)}


@dataclass(frozen=True)
class Layout:
    """The axis order and the signal model of a channel file.

    Wherever a layout is taken, the string `"axes:signal_model"` does as well. `"paper"` stands for
    `"...,L,K:hermitian"`, `"sionna"` for `"...,K,L:plain"`, `"matlab"` for `"K,L,...:plain"` and
    `"sionna-ofdm"` for `"n,K,Nr,S,L,n,n:plain"`.

    Beamformers are written with the axes of the channels, except that `L` comes before `K`, or
    before `Nr` if the layout has it: the two change places if need be. So each slice is a matrix V
    of the signal model. `"sionna-ofdm"` writes Sionna's precoding matrices, `[n, S, n, n, L, K N]`.

    Args:
        axes: The axes of the stored array in order, separated by commas: `L` (antennas) and `K`
            (users) once each, and `n` for each batch axis. At most once each: `...` for any number
            of batch axes; `Nr` for a user's antennas; `S` for sites of `L` antennas each; `T` and
            `F` for the times and bands of soundings, which become the last batch axes; and `ri`
            for the real and the imaginary part. `K*ri` is one axis in which the two parts
            alternate, and `ri*K` one with all real parts first; any axis can stand for `K` here.
            Letter case does not matter, so `N` is a batch axis too.
        signal_model: `"hermitian"` if user k receives `sum_l conj(H[l, k]) (V x)[l]`, as in
            `y = H^H V x`; `"plain"` if nothing is conjugated, as in `y = H V x`.

    Raises:
        ValueError: If `axes` or `signal_model` is not of this form.
    """

    axes: str
    signal_model: str

    def __post_init__(self) -> None:
        axes = _parse_axes(self.axes)
        if self.signal_model not in ("hermitian", "plain"):
            raise ValueError(
                "a layout's signal model must be 'hermitian' (y = H^H V x) or 'plain' "
                f"(y = H V x); received {self.signal_model!r}"
            )
        object.__setattr__(self, "axes", axes)

    def __str__(self) -> str:
        return f"{self.axes}:{self.signal_model}"


def _parse_axes(text: str) -> str:
    spaced = re.sub(r"\s*\*\s*", "*", text).replace(",", " ") if isinstance(text, str) else ""
    axes = [[_WORDS.get(word, "") for word in axis.split("*")] for axis in spaced.lower().split()]
    words = [word for axis in axes for word in axis]
    if not (
        all(words)
        and {ANTENNAS, USERS} <= set(words)
        and all(words.count(word) <= 1 for word in _SINGLE_WORDS)
        and all(len(a) == 1 or (len(a) == 2 and PARTS in a and ANY_BATCH not in a) for a in axes)
    ):
        raise ValueError(
            "layout axes must list L and K once each, and may add n (a batch axis) and one each of "
            "... (any batch axes), Nr (a user's antennas), S (sites), T and F (times and bands) "
            f"and ri or K*ri (real and imaginary part), as in 'K,L,...'; received {text!r}"
        )
    return ",".join("*".join(axis) for axis in axes)


# A name can leave open what the spelled-out form settles, so these are told apart by identity.
NAMED_LAYOUTS = {
    "paper": Layout("...,L,K", "hermitian"),
    "sionna": Layout("...,K,L", "plain"),
    "matlab": Layout("K,L,...", "plain"),
    "sionna-ofdm": Layout("n,K,Nr,S,L,n,n", "plain"),
}


def as_layout(layout: str | Layout) -> Layout:
    """Returns the layout that a name or an `axes:signal_model` string stands for."""
    if isinstance(layout, Layout):
        return layout
    if isinstance(layout, str):
        axes, colon, signal_model = layout.partition(":")
        if colon:
            return Layout(axes, signal_model.strip().lower())
        if named := NAMED_LAYOUTS.get(layout.strip().lower().replace("_", "-")):
            return named
    raise ValueError(
        f"layout (--layout) must be {', '.join(map(repr, NAMED_LAYOUTS))}, or axes and a signal "
        f"model as in 'K,...,L:plain' or 'L,K,n:hermitian'; received {layout!r}"
    )


def complex_axes(layout: Layout) -> list[str]:
    """Returns the axes of `layout` once the two parts are joined."""
    return [word for word in re.split(r"[,*]", layout.axes) if word != PARTS]


def predicted_layout(layout: str | Layout) -> Layout:
    """Returns the layout for complex channels `[..., F, L, K]` predicted from such soundings."""
    layout = as_layout(layout)
    axes = complex_axes(layout)
    batch = [axis for axis, name in enumerate(axes) if name == BATCH]
    if TIMES in axes:
        axes.remove(TIMES)
    elif ANY_BATCH not in axes and len(batch) + (BANDS in axes) >= 2:
        del axes[batch[-1 if BANDS in axes else -2]]
    return _with_axes(layout, axes)


def with_batch_axis(layout: Layout) -> Layout:
    """Returns the layout for complex channels that have one more batch axis, before the others."""
    axes = complex_axes(layout)
    if ANY_BATCH not in axes:
        axes.insert(axes.index(BATCH) if BATCH in axes else 0, BATCH)
    return _with_axes(layout, axes)


def _with_axes(layout: Layout, axes: list[str]) -> Layout:
    changed = Layout(",".join(axes), layout.signal_model)
    return layout if changed == layout else changed


def name_axes(axes: list[str], rank: int) -> list[str] | None:
    """Returns one name for each of `rank` axes, or None if `axes` cannot describe so many."""
    if ANY_BATCH not in axes:
        return axes.copy() if len(axes) == rank else None
    spare, position = rank - len(axes) + 1, axes.index(ANY_BATCH)
    return axes[:position] + [BATCH] * spare + axes[position + 1 :] if spare >= 0 else None


def paper_order(names: list[str]) -> list[int]:
    """Returns the permutation that takes axes with these names to `[..., T, F, S, L, K, Nr]`."""
    order = (BATCH, TIMES, BANDS, SITES, ANTENNAS, USERS, USER_ANTENNAS)
    return sorted(range(len(names)), key=lambda axis: order.index(names[axis]))


def has_batch_last(layout: Layout, *, is_matlab_file: bool) -> bool:
    """Tells whether the arrays that go with such channels end in their batch axes."""
    axes = complex_axes(layout)
    return axes[0] not in BATCH_WORDS and (axes[-1] in BATCH_WORDS or is_matlab_file)


def batch_order(layout: Layout, rank: int) -> list[int]:
    """Returns the permutation that takes `rank` batch axes from the file's order to ours."""
    names = name_axes([name for name in complex_axes(layout) if name in BATCH_WORDS], rank)
    return paper_order(names or [BATCH] * rank)
