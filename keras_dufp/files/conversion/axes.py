"""Says which axis of a stored array is which, from the layout and what the user added to it."""

from keras_dufp.files.errors import ContentError
from keras_dufp.files.layouts import (
    ANTENNAS,
    BATCH,
    NAMED_LAYOUTS,
    PARTS,
    SITES,
    USER_ANTENNAS,
    USERS,
    Layout,
    complex_axes,
    name_axes,
)
from keras_dufp.files.options import Options, spelled
from keras_dufp.files.parts import NO_PARTS
from keras_dufp.files.stored import StoredArray

# By their rank, the responses that Sionna's OFDM channels and its ray tracer give.
_SIONNA_RESPONSES = {7: "sionna-ofdm", 6: "K,Nr,S,L,n,n:plain"}


def axis_names(array: StoredArray, layout: Layout, options: Options) -> list[str]:
    """Names each axis of `array`, or refuses it if that is unclear."""
    if array.size == 0:
        raise ContentError(f"{array.described}, which is empty; save at least one channel")
    cell_names = _cell_names(array, options)
    names = _own_names(array, layout, options, cell_names)
    if any(PARTS in name for name in names):
        _check_parts_axis(array, names, layout, options)
    elif array.dtype.kind != "c" and options.parts != NO_PARTS:
        raise _real_array_error(array, names, layout, cell_names.count(BATCH))

    lengths = dict(zip(names, array.shape[array.stacked_axes :], strict=True))
    is_one_row = lengths.get(ANTENNAS) == 1 < lengths.get(USER_ANTENNAS, 1)
    if is_one_row and USER_ANTENNAS not in layout.axes:
        exchanged = str(layout).translate(str.maketrans(USERS + ANTENNAS, ANTENNAS + USERS))
        explicit = f"{USERS},{str(layout).replace(USERS, USER_ANTENNAS)}"
        raise ContentError(
            f"each user of {array.label} is a vector along K; say {spelled('layout', exchanged)} "
            f"if those are the transmit antennas, or {spelled('layout', explicit)} if the user's"
        )
    return cell_names + names


def check_sionnas_axes(array: StoredArray, names: list[str], layout: Layout) -> None:
    """Refuses the name "sionna" for a rank at which Sionna has two orders of axes."""
    rank = len(names) - (PARTS in names)
    if layout is NAMED_LAYOUTS["sionna"] and rank in _SIONNA_RESPONSES:
        raise ContentError(
            f"{array.described}; say {spelled('layout', _SIONNA_RESPONSES[rank])} if it ends in "
            f"symbols and subcarriers, or {spelled('layout', str(layout))} if in users and antennas"
        )


def _cell_names(array: StoredArray, options: Options) -> list[str]:
    """Names the axes that `array` has from cell and struct arrays."""
    names, shape = options.cell_axes(), array.shape[: array.stacked_axes]
    if not names and shape:
        example = "users" if len(shape) == 1 else "channels," * (len(shape) - 2) + "sites,users"
        raise ContentError(
            f"the {' x '.join(map(str, shape))} elements of {array.label} could be users or whole "
            f"channels; say {spelled('cells', example)} or {spelled('cells', 'channels')}"
        )
    if set(names) <= {BATCH} or (options.shares_cells and not shape):
        return [BATCH] * len(shape)
    if not shape:
        raise ContentError(
            f"{array.label} is not in a cell or struct array of several elements; "
            "leave out cells (--cells), or choose another key (--key)"
        )
    if len(names) != len(shape):
        raise ContentError(
            f"the elements of {array.label} form an array of shape {shape}; give cells (--cells) "
            "one of 'users', 'sites' and 'channels' for each of these axes, with commas between"
        )
    return names


def _own_names(
    array: StoredArray, layout: Layout, options: Options, cell_names: list[str]
) -> list[str]:
    """Names the axes that each element has."""
    is_joined = array.parts is not None and "*" in layout.axes
    axes = complex_axes(layout) if is_joined else layout.axes.split(",")
    own_shape = array.shape[array.stacked_axes :]
    stacked_batch = cell_names.count(BATCH)
    ends_in_parts = (
        array.dtype.kind != "c"
        and PARTS not in layout.axes
        and options.parts != NO_PARTS
        and len(own_shape) >= 4
        and own_shape[-1] == 2
    )

    readings = [[name for name in axes if name not in {USERS, SITES} & set(cell_names)]]
    if USERS in cell_names and USER_ANTENNAS not in complex_axes(layout):
        # Where a whole channel has its users, one user's channel has that user's antennas.
        kept = [name for name in axes if name != SITES or SITES not in cell_names]
        readings.insert(0, [name.replace(USERS, USER_ANTENNAS) for name in kept])
    for reading in readings:
        for ending in [[PARTS], []] if ends_in_parts else [[]]:
            names = name_axes(reading + ending, len(own_shape) + stacked_batch)
            if names is not None and names.count(BATCH) >= stacked_batch:
                # The axes of a cell array serve as the first batch axes, wherever those are.
                for _ in range(stacked_batch):
                    names.remove(BATCH)
                return names
    raise ContentError(
        f"{array.described}, which does not fit the axes {layout.axes}; "
        "save antennas and users as an axis each, or correct layout (--layout)"
    )


def _check_parts_axis(
    array: StoredArray, names: list[str], layout: Layout, options: Options
) -> None:
    axis, name = next((axis, name) for axis, name in enumerate(names) if PARTS in name)
    length = array.shape[array.stacked_axes + axis]
    if array.dtype.kind == "c" or length % 2 or (name == PARTS and length != 2):
        raise ContentError(
            f"{array.described} and type {array.dtype.name}, but {name} needs an axis of "
            f"{'length 2' if name == PARTS else 'even length'} in a real array; "
            "correct layout (--layout)"
        )
    if options.parts == NO_PARTS:
        raise ContentError(f"the layout has {name}, so leave out {spelled('parts', NO_PARTS)}")
    if options.parts is None and PARTS not in layout.axes:
        raise ContentError(
            f"{array.described} and is real; say what its last axis holds, as in "
            f"{spelled('parts', 'real-imag')} or {spelled('parts', 'amplitude-radians')}, or say "
            f"{spelled('parts', NO_PARTS)} if the channels are real"
        )


def _real_array_error(
    array: StoredArray, names: list[str], layout: Layout, stacked_batch: int
) -> ContentError:
    """Suggests a layout for the likeliest place of the two parts."""
    shape = array.shape[array.stacked_axes :]
    # Parts may also sit between the batch and the matrix, as image channels do in PyTorch.
    suspects = [
        axis
        for axis, length in enumerate(shape)
        if length == 2 and (names[axis] == BATCH or axis in (0, len(shape) - 1))
    ]
    even = [name for name, length in zip(names, shape, strict=True) if length % 2 == 0]
    advice = "if its imaginary parts were lost, save it again as a complex array"
    if suspects and BATCH in names:
        axes = names.copy()
        axes.remove(BATCH)
        axes.insert(suspects[-1], PARTS)
        axes = [USERS if name == USER_ANTENNAS and USERS not in axes else name for name in axes]
        other = f"{','.join([BATCH] * stacked_batch + axes)}:{layout.signal_model}"
        advice += f"; if they are on axis {suspects[-1]}, say {spelled('layout', other)}"
    elif shared := next((name for name in reversed(even) if name in (ANTENNAS, USERS)), None):
        other = str(layout).replace(shared, f"{shared}*{PARTS}")
        advice += f"; if the parts alternate along {shared}, say {spelled('layout', other)}"
    return ContentError(
        f"{array.described} and is real; {advice}; "
        f"if the channels are real, say {spelled('parts', NO_PARTS)}"
    )
