"""The C export of our models, built and called as a program would."""

import ctypes
import platform
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor

import c_support
import keras
import numpy as np
import pytest
import tensorflow as tf
from c_support import SANITISED, assert_same_beams, program
from export_support import Apply, stack_of
from numpy.testing import assert_allclose, assert_array_equal
from test_export import CASES

import keras_dufp as dufp
import reference
from keras_dufp.export.c.interface import runtime
from programs import ROOT

pytestmark = c_support.needs_compiler

GAINS = np.geomspace(1e-9, 1e-14, 5)
H = (reference.channels(35, 7, 5) * np.sqrt(GAINS)).astype("complex64")
rng = np.random.default_rng(0)
LINK = {
    "power": rng.uniform(5, 40, 35),
    "noise": 6e-13 * rng.uniform(1, 2, (35, 5)),
    "error_variance": 0.03 * GAINS * rng.uniform(0.5, 2, (35, 5)),
    "weights": rng.uniform(0.5, 2, (35, 5)),
}


@pytest.fixture(scope="module")
def fast(tmp_path_factory):
    """The source, and what Keras gives."""
    source = tmp_path_factory.mktemp("c") / "slot.c"
    model = dufp.AdaptiveBeamformer.pretrained("fast")
    dufp.export_model(model, source, antennas=7, users=5)
    return source, model({"channel": H, **LINK}).numpy()


@pytest.fixture(scope="module")
def loaded(fast):
    """A function with the arguments of `slot`, and the size of its workspace."""
    folder = fast[0].parent
    c_support.build("cc", "-O1", "-march=native", "-shared", "-fPIC", "slot.c", cwd=folder)
    library = ctypes.CDLL(str((folder / "program").rename(folder / "slot.so")))
    library.slot.argtypes = [ctypes.c_size_t] + [ctypes.c_void_p] * 3
    return library.slot, library.slot_workspace_bytes()


def call(loaded, H, **link):
    slot, size = loaded
    link = [np.array(x[: len(H)], "float32") for x in (LINK | link).values()]
    inputs = (ctypes.c_void_p * 5)(*(x.ctypes.data for x in (H, *link)))
    V = np.full_like(H, np.nan)
    return slot(len(H), inputs, V.ctypes.data, ctypes.create_string_buffer(size)), V


@pytest.mark.slow
@pytest.mark.parametrize(
    ("compiler", "flags"),
    [
        ("gcc", ["-O2", "-march=native"]),
        ("gcc", ["-O2", "-DDUFP_LANES=1"]),
        ("gcc", ["-O1", *SANITISED]),
        ("clang", ["-O2", "-march=native"]),
        ("clang", ["-O0", "-march=native", "-mno-avx512f", *SANITISED]),
    ],
)
def test_each_compiler_and_width_gives_the_beams_of_keras(compiler, flags, fast):
    run = program(fast[0], compiler, flags)
    for n in (1, 3, 35):
        status, found = run(channel=H[:n], **{name: x[:n] for name, x in LINK.items()})
        assert status == 0
        assert_same_beams(found["beamformer"], fast[1][:n])


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "gcc -Ofast -fno-finite-math-only -std=gnu11",
        "clang -funsafe-math-optimizations -fno-honor-nans",
        "clang -ffast-math -fhonor-infinities",
    ],
)
def test_unsafe_flags_are_harmless(flags, fast):
    compiler, *flags = flags.split()
    # Without AVX-512 the exponential rounds by a sum, which such flags would cancel.
    run = program(fast[0], compiler, ["-O1", "-DDUFP_LANES=4", *flags])
    broken = H.copy()
    broken[0, 0, 0] = np.nan
    status, found = run(channel=broken, **LINK)
    assert status == 1
    assert not found["beamformer"][0].any()
    assert_same_beams(found["beamformer"][1:], fast[1][1:])


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it looks for x86 instructions")
@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_iso_c_keeps_the_fused_products_and_fast_math_is_refused(compiler, tmp_path):
    code = runtime("vectors.h") + "vec f(vec a, vec b, vec c) { return square(a) + b * c; }\n"
    (tmp_path / "f.c").write_text(code)
    flags = ["-std=c11", "-O2", "-march=haswell", "-S", "-Wno-unused-command-line-argument", "f.c"]
    assert "vfmadd" in c_support.build(compiler, *flags, cwd=tmp_path).read_text()
    with pytest.raises(AssertionError, match="must see NaN"):
        c_support.build(compiler, "-ffast-math", *flags, cwd=tmp_path)


def test_a_zero_or_broken_channel_leaves_its_neighbours_alone(loaded):
    _, clean = call(loaded, H)
    broken, noise = H.copy(), LINK["noise"].copy()
    broken[0], broken[3, 6, 4], broken[17, 0, 0], broken[34, 2] = 0, np.nan, np.inf, np.nan
    noise[5, 0], noise[20, 1] = np.nan, -1
    status, V = call(loaded, broken, noise=noise)
    changed = np.isin(np.arange(35), [0, 3, 5, 17, 20, 34])
    assert status == 5
    assert not V[changed].any()
    assert_array_equal(V[~changed], clean[~changed])


def test_an_empty_batch_and_a_null_pointer_touch_nothing(loaded):
    assert loaded[0](0, None, None, None) == 0
    assert loaded[0](1, None, None, None) == -1
    assert loaded[0](1, (ctypes.c_void_p * 5)(), H.ctypes.data, H.ctypes.data) == -1


def test_threads_call_it_at_once_and_keep_their_subnormals(loaded):
    batches = [np.roll(H, shift, 0) for shift in range(4)] * 25
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda x: call(loaded, x)[1], batches))
    assert_array_equal(results, [call(loaded, x)[1] for x in batches[:4]] * 25)
    assert np.float32(1e-37) / np.float32(100) > 0


def test_it_allocates_nothing_and_has_no_state(fast, tmp_path):
    subprocess.run(["cc", "-c", "-fno-pie", fast[0], "-o", tmp_path / "slot.o"], check=True)
    listed = subprocess.check_output(["nm", "-P", tmp_path / "slot.o"], text=True)
    kinds = dict(line.split()[:2] for line in listed.splitlines())
    assert not set(kinds.values()) & set("bBdDC")
    assert {x for x in kinds if kinds[x] == "T"} == {"slot", "slot_workspace_bytes"}
    assert not [x for x in kinds if "alloc" in x]


def test_the_example_times_its_slots(fast, tmp_path):
    example, folder = ROOT / "examples/time_slots.c", fast[0].parent
    built = c_support.build("cc", *SANITISED, f"-I{folder}", example, fast[0], cwd=tmp_path)
    reference.channels(30, 7, 5).astype("complex64").tofile(tmp_path / "channels.bin")

    def run(*counts):
        command = [built, tmp_path / "channels.bin", *counts]
        return subprocess.run(command, capture_output=True, text=True)

    result = run("7", "20")
    median, tail = map(float, re.findall(r"([\d.]+) us", result.stdout))
    assert (result.returncode, result.stderr) == (0, "")
    assert 0 < median <= tail
    assert "fewer than 31 channels" in run("31", "1").stderr


def check(model, folder, channel, link, tolerance=1e-3, **sizes):
    expected = model({"channel": channel, **link} if link else channel).numpy()
    dufp.export_model(model, folder / "m.c", **sizes)
    status, found = program(folder / "m.c", flags=["-O0"])(channel=channel, **link)
    assert status == 0
    assert_same_beams(found["beamformer"], expected, tolerance)
    return found["beamformer"]


@pytest.mark.slow
@pytest.mark.parametrize("case", ["UIDUFP, one antenna", "DLUI", "Sequential"])
def test_the_papers_models_and_a_users_stack(case, tmp_path):
    make, channel, link = CASES[case]
    check(make(), tmp_path, channel, link)


@pytest.mark.slow
@pytest.mark.parametrize("goal", [{}, {"objective": "max_min", "effort": "fast"}], ids=str)
def test_the_pretrained_model(goal, tmp_path):
    check(dufp.AdaptiveBeamformer.pretrained(**goal), tmp_path, H, LINK)


@pytest.mark.slow
def test_a_real_cell(tmp_path):
    own = {"site_power": [1, 1], "serving": [[1], [1]], "error_covariance": np.eye(6)}
    model = dufp.AdaptiveBeamformer(1, 4, user_antennas=2, seed=0, **own)
    roots = reference.channels(14, 6, 6).reshape(7, 2, 6, 6)
    link = {
        "noise": np.ones((7, 2)),
        "weights": np.ones((7, 2)),
        "error_covariance": 0.02 * roots @ reference.adjoint(roots),
        "site_power": np.random.default_rng(0).uniform(2, 8, (7, 2)),
        "serving": np.tile([[1.0, 0], [1, 1]], (7, 1, 1)),
    }
    V = check(model, tmp_path, reference.channels(7, 6, 4).astype("complex64"), link)
    assert not V[:, :3, 2:].any()


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda H: H @ tf.linalg.inv(H[:, :3]), "it has no complex MatrixInverse"),
        (lambda H: H * tf.cast(tf.random.uniform([3]), H.dtype), "it has no RandomUniform"),
        (lambda H: tf.cast(tf.cast(H, tf.complex128) ** 2, H.dtype), "it .* has no float64"),
    ],
)
def test_what_c_cannot_carry_is_refused_with_the_layers_name(function, reason, tmp_path):
    with pytest.raises(ValueError, match=rf"the layer 'step_1' \(Apply\) to C: {reason}"):
        dufp.export_model(stack_of(tf.math.conj, function), tmp_path / "m.c")
    assert not list(tmp_path.iterdir())


def test_a_model_that_mixes_its_batch_is_refused_and_the_old_files_stay(tmp_path):
    dufp.export_model(stack_of(tf.math.conj), tmp_path / "m.c")
    before = {x: x.read_text() for x in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=r"to C: its values of `beamformer` differ"):
        dufp.export_model(stack_of(lambda H: tf.cumsum(H, 0)), tmp_path / "m.c", overwrite=True)
    assert {x: x.read_text() for x in tmp_path.iterdir()} == before


def test_a_header_is_not_replaced_unasked(tmp_path):
    (tmp_path / "m.h").write_text("mine")
    with pytest.raises(FileExistsError, match=r"m\.h"):
        dufp.export_model(stack_of(tf.math.conj), tmp_path / "m.c")
    assert [x.read_text() for x in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("name", "message"),
    [("int.c", "is taken"), ("dense.c", "is taken"), ('a"b.c', "plain one"), ("m.h", "suffix")],
)
def test_a_name_that_c_cannot_have(name, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        dufp.export_model(stack_of(tf.math.conj), tmp_path / name, "c")


def test_names_are_made_fit_for_c(tmp_path):
    x = keras.Input((2,), name="default")
    model = keras.Model({"default": x}, {"n": Apply(tf.exp)(x)})
    dufp.export_model(model, tmp_path / "2-way.c")
    assert "int x_2_way(size_t n, const x_2_way_inputs *in, float *n_," in (
        (tmp_path / "2-way.h").read_text()
    )


def test_with_no_compiler_it_is_written_without_the_check(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(ValueError, match=r"cannot be checked.*no C compiler.*no-such-compiler"):
        dufp.export_model(stack_of(tf.math.conj), tmp_path / "m.c")
    dufp.export_model(stack_of(tf.math.conj), tmp_path / "m.c", check=False)
    channel = H[:, :4, :3]
    assert_allclose(program(tmp_path / "m.c")(channel=channel)[1]["beamformer"], channel.conj())
