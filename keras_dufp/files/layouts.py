"""Which axis of a stored array is which, and whether it holds H or its conjugate."""

from dataclasses import dataclass

import numpy as np

ANTENNAS, USERS, BATCH, ANY_BATCH, PARTS = "L", "K", "n", "...", "ri"
_AXIS_NAMES = {name.lower(): name for name in (ANTENNAS, USERS, BATCH, ANY_BATCH, PARTS)}


@dataclass(frozen=True)
class Layout:
    """The axis order and the signal model of a channel file.

    Wherever a layout is taken, the string `"axes:signal_model"` does as well. `"paper"` stands for
    `"...,L,K:hermitian"`, `"sionna"` for `"...,K,L:plain"` and `"matlab"` for `"K,L,...:plain"`.

    Beamformers are written with their batch axes where the channels have them. Of the other two
    places, the first takes the antennas and the second the users, so each slice is the `L x K`
    matrix V of the signal model.

    Args:
        axes: The axes of the stored array in order, separated by commas: `L` (antennas) and `K`
            (users) once each, `n` for each batch axis, at most one `...` for any number of batch
            axes, and at most one `ri` for an axis that holds the real and the imaginary part.
        signal_model: `"hermitian"` if user k receives `sum_l conj(H[l, k]) (V x)[l]`, as in
            `y = H^H V x`; `"plain"` if nothing is conjugated, as in `y = H V x`.

    Raises:
        ValueError: If `axes` or `signal_model` is not of this form.
    """

    axes: str
    signal_model: str

    def __post_init__(self) -> None:
        words = self.axes.lower().replace(",", " ").split() if isinstance(self.axes, str) else []
        names = [_AXIS_NAMES.get(word, "") for word in words]
        if not (
            all(names)
            and names.count(ANTENNAS) == names.count(USERS) == 1
            and names.count(ANY_BATCH) <= 1
            and names.count(PARTS) <= 1
        ):
            raise ValueError(
                "layout axes must list L and K once each, and may add n (a batch axis), one ... "
                "(any batch axes) and one ri (real and imaginary part), as in 'K,L,...'; "
                f"received {self.axes!r}"
            )
        if self.signal_model not in ("hermitian", "plain"):
            raise ValueError(
                "a layout's signal model must be 'hermitian' (y = H^H V x) or 'plain' "
                f"(y = H V x); received {self.signal_model!r}"
            )
        object.__setattr__(self, "axes", ",".join(names))

    def __str__(self) -> str:
        return f"{self.axes}:{self.signal_model}"


NAMED_LAYOUTS = {
    "paper": Layout("...,L,K", "hermitian"),
    "sionna": Layout("...,K,L", "plain"),
    "matlab": Layout("K,L,...", "plain"),
}


def as_layout(layout: str | Layout) -> Layout:
    """Returns the layout that a name or an `axes:signal_model` string stands for."""
    if isinstance(layout, Layout):
        return layout
    if isinstance(layout, str):
        axes, colon, signal_model = layout.partition(":")
        if colon:
            return Layout(axes, signal_model.strip().lower())
        if named := NAMED_LAYOUTS.get(layout.strip().lower()):
            return named
    raise ValueError(
        "layout (--layout) must be 'paper', 'sionna', 'matlab', or axes and a signal model as in "
        f"'K,...,L:plain' or 'L,K,n:hermitian'; received {layout!r}"
    )


def name_axes(axes: list[str], rank: int) -> list[str] | None:
    """Returns one name for each of `rank` axes, or None if `axes` cannot describe so many."""
    if ANY_BATCH not in axes:
        return axes if len(axes) == rank else None
    spare, position = rank - len(axes) + 1, axes.index(ANY_BATCH)
    return axes[:position] + [BATCH] * spare + axes[position + 1 :] if spare >= 0 else None


def paper_order(names: list[str]) -> list[int]:
    """Returns the permutation that takes axes with these names to `[..., L, K]`."""
    batch = [axis for axis, name in enumerate(names) if name == BATCH]
    return [*batch, names.index(ANTENNAS), names.index(USERS)]


def arrange_beamformers(beamformers: np.ndarray, layout: Layout) -> np.ndarray:
    """Moves the axes of `[..., L, K]` beamformers to where `layout` has them."""
    matrix_axes = iter((ANTENNAS, USERS))
    axes = [
        next(matrix_axes) if name in (ANTENNAS, USERS) else name
        for name in layout.axes.split(",")
        if name != PARTS
    ]
    names = name_axes(axes, beamformers.ndim)
    if names is None:
        raise ValueError(
            f"beamformers of shape {beamformers.shape} do not fit the layout '{layout}'; "
            "give it one n for each batch axis, or ..."
        )
    # Both signal models share one V: they differ only in how H is stored.
    return beamformers.transpose(np.argsort(paper_order(names)))


def hdf5_order_warning(layout: Layout) -> str | None:
    """Returns a caution if `layout` suggests that MATLAB is the other end of a plain HDF5 file."""
    if layout != NAMED_LAYOUTS["matlab"]:
        return None
    return (
        "the axes of a plain HDF5 file are taken as h5py shows them, and MATLAB's h5read and "
        "h5write reverse that order; use a .mat file with MATLAB, or the layout '...,L,K:plain' "
        "to read what h5write wrote"
    )
