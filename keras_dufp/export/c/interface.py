"""What a C export looks like from outside: its names and its header."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import NamedTuple

import tensorflow as tf

from keras_dufp.algebra import Bands
from keras_dufp.downlink.parameters import Keywords, group_size_of
from keras_dufp.export import signature
from keras_dufp.export.c import libc
from keras_dufp.export.signature import BEAMFORMER, CHANNEL, SHORTFALL, Specs

_RUNTIME_FILES = ("vectors.h", "functions.h", "lanes.h", "groups.h", "products.h", "inverses.h")
# Of C and of C++, which may include the header, and the function's own parameters.
_TAKEN_WORDS = """
    alignas alignof and asm auto bool break case catch char class const constexpr continue default
    delete do double else enum explicit export extern false float for friend goto if inline int
    long main mutable namespace new not nullptr operator or private protected public register
    restrict return short signed size_t sizeof static struct switch template this throw true try
    typedef typeid typename typeof union unsigned using virtual void volatile while xor
    n in workspace
""".split()  # noqa: SIM905
_MEANINGS = {
    CHANNEL: "H, antennas by users' antennas. User k receives H_k^H V x plus noise",
    BEAMFORMER: "V. Its squared norm is the power that is sent",
    "power": "The limit on the total power; linear, such as watts",
    "noise": "Each user's noise power, in the unit of power times that of |H|^2",
    "error_variance": "Of each entry of a user's estimate, in the unit of |H|^2",
    "nmse": "Each user's error variance, as a share of the mean of its |H|^2",
    "error_covariance": "Of each column of a user's estimate, in the unit of |H|^2",
    "weights": "Of the users' rates. 0 switches a user off",
    "antenna_power": "The limit on each antenna's power; linear, such as watts",
    "site_power": "The limit on each site's power; linear, such as watts",
    "serving": "1 where a site may send to a user, and 0 elsewhere",
    "max_rate": "The most that a stream earns on a band, in bit/s/Hz. INFINITY is no cap",
    "circuit_power": "What is spent beside the beams, in the unit of power",
    "min_rate": "The floor on each user's outage rate, in bit/s/Hz. 0 is no floor",
    "demand": "A user's rate counts only up to this, in bit/s/Hz. INFINITY is no cap",
    "probes": "Hermitian matrices Q, whose readings are tr(V^H Q V)",
    "probe_floor": "The floor on each reading. 0 is no floor",
    "probe_cap": "The cap on each reading. INFINITY is no cap",
    SHORTFALL: "1 minus the share of the floors that V meets; 0 where it meets them",
}

_HEADER = """\
/* {stem}.h: a model that keras-dufp exported. Build {stem}.c with

       cc -O2 -march=native -c {stem}.c

   and link with -lm. Its vectors are as wide as the target allows. Do not use -ffast-math.

   Each array holds n items one after another, in C order. A complex number is two floats, the real
   part first. Whole numbers, under 2^24, and truth values are floats too. No pointer needs any
   alignment beyond that of its type, and no array may overlap an output or the workspace. */

#ifndef {guard}
#define {guard}

#include <stddef.h>

#ifdef __cplusplus
extern "C" {{
#endif

/* The number of floats in one item of each array. */
{sizes}

typedef struct {{
{inputs}
}} {name}_inputs;

/* It is the same for every n. The workspace may have any alignment and any contents. */
size_t {name}_workspace_bytes(void);

/* Computes, for each of n items:

{outputs}

   It returns 0 if all is well, -1 if a pointer is null, and otherwise the number of items with an
   input or a result that is not finite. Those get zeros, and do not disturb the others.

   It allocates nothing and keeps no state. Threads may call it at once, each with a workspace. */
{declaration};

#ifdef __cplusplus
}}
#endif

#endif
"""


class Interface(NamedTuple):
    """The function `name`, and its arrays. Their first axis is the batch."""

    name: str
    inputs: Specs
    outputs: Specs

    def of_one_group(self, bands: Bands | None) -> "Interface":
        """With `bands`, each array but the shortfall has their axis next, of 1 if it is shared."""
        if bands is None:
            return self

        def narrowed(x: tf.TensorSpec) -> tf.TensorSpec:
            own = [min(length, bands.size) for length in x.shape[1:2]]
            return tf.TensorSpec([None, *own, *x.shape[2:]], x.dtype, x.name)

        inputs, outputs = ({name: narrowed(x) for name, x in y.items()} for y in self[1:])
        return Interface(self.name, inputs, outputs)

    def declaration(self, outputs: list[str]) -> str:
        arrays = "".join(f"float *{x}, " for x in outputs)
        return f"int {self.name}(size_t n, const {self.name}_inputs *in, {arrays}void *workspace)"

    def header(self, stem: str) -> str:
        entries: Mapping[str, tf.TensorSpec] = {**self.inputs, **self.outputs}
        prefix = self.name.upper()
        inputs = (
            f"/* {_described(name, spec)} */\nconst float *{field(name)};"
            for name, spec in self.inputs.items()
        )
        outputs = (f"{field(x)}: {_described(x, spec)}" for x, spec in self.outputs.items())
        return _HEADER.format(
            name=self.name,
            stem=stem,
            guard=f"KERAS_DUFP_{prefix}_H",
            sizes="\n".join(
                f"#define {prefix}_{name.upper()}_FLOATS {floats_in(spec)}"
                for name, spec in entries.items()
            ),
            inputs=textwrap.indent("\n".join(inputs), " " * 4),
            outputs=textwrap.indent("\n".join(outputs), " " * 7),
            declaration=self.declaration(list(map(field, self.outputs))),
        )


def several_groups(link: Keywords, channel_shape: Sequence[int]) -> Bands | None:
    """The bands of a carrier of more than one group."""
    size = group_size_of(link)
    return Bands(channel_shape[-3], size) if size and channel_shape[-3] > size else None


def floats_in(spec: tf.TensorSpec) -> int:
    return spec.shape[1:].num_elements() * (1 + spec.dtype.is_complex)


def field(name: str) -> str:
    return f"{name}_" if name in _TAKEN_WORDS else name


def function_name(stem: str) -> str:
    """The name for a file's function."""
    name = signature.identifier(stem)
    own = re.findall(r"^(?:INLINE \w+|KERNEL|typedef \w+|#define) (\w+)", runtime(), re.MULTILINE)
    is_generated = re.fullmatch(r"(kernel|floats|ints)_\d+|compute_lanes|TOGETHER", name)
    if name in (*_TAKEN_WORDS, *own) or is_generated:
        raise ValueError(
            f"The C function is named after the file, but `{name}` is taken in C or in the "
            "export's own code. Choose another file name."
        )
    if taken := libc.clash(f"{stem}.h", name, f"{name}_inputs", f"{name}_workspace_bytes"):
        raise ValueError(
            f"The C function and its header are named after the file, but `{taken}` is taken by "
            "the C library, which it would displace in your program. Choose another file name."
        )
    return name


def runtime(*names: str) -> str:
    """These files of C, or by default those that every export starts with."""
    folder = resources.files(__package__) / "runtime"
    return "\n".join((folder / x).read_text(encoding="utf-8") for x in names or _RUNTIME_FILES)


def _described(name: str, spec: tf.TensorSpec) -> str:
    shape = "".join(f"[{x}]" for x in ("n", *spec.shape[1:]))
    meaning = f" {_MEANINGS[name]}." if name in _MEANINGS else ""
    return f"{'Complex' if spec.dtype.is_complex else 'Real'} {shape}.{meaning}"
