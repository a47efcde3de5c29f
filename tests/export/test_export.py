import gc
import sys
from unittest.mock import Mock

import keras
import numpy as np
import pytest
import tensorflow as tf
from export_support import SUFFIXES, Apply, Extrapolate, feed_of, stack_of
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
import run_exports
from keras_dufp.algebra import kernels
from keras_dufp.algebra.tracing import stored
from keras_dufp.export import formats, writers
from keras_dufp.export.subject import Subject
from programs import ROOT, run_python

GAINS = np.array([1e-9, 1e-12, 1e-15])
H = (reference.channels(7, 4, 3) * np.sqrt(GAINS)).astype("complex64")
LINK = {"power": 25.0, "noise": 6e-13, "error_variance": 0.03 * GAINS}


def sequential():
    """A stock model, with a user's own layer, a loss and a metric inside."""
    layers = [dufp.MatchedFilter(**LINK), dufp.FPAuxUpdate()]
    for momentum in (0.0, 0.4):
        layers += [dufp.PGDStep(0.02), Extrapolate(), dufp.PowerProjection()]
        layers[-2].build(None)
        layers[-2].momentum.assign(momentum)
    injection = dufp.UncertaintyInjection(20, loss=dufp.QuantileWSRLoss(), metric=dufp.RobustWSR())
    return keras.Sequential([*layers, injection, dufp.Readout("beamformer")])


@pytest.mark.slow
def test_a_program_without_this_package_gets_the_rates_of_keras(tmp_path):
    model = dufp.UIDUFP(1, 2, **LINK, weights=[1, 2, 3], antenna_power=8.0)
    model.set_weights(list(np.array([0.02, 0.01])))
    expected = model(H).numpy()
    model.export(tmp_path / "export")
    dufp.export_model(model, tmp_path / "export_plain", jit_compile=False)
    model.export(tmp_path / "export.onnx", format="onnx")
    model.export(tmp_path / "export.tflite", format="litert")
    assert b"Xla" in (tmp_path / "export/saved_model.pb").read_bytes()
    assert b"XlaOpt" not in (tmp_path / "export_plain/saved_model.pb").read_bytes()
    assert b"Flex" not in (tmp_path / "export.tflite").read_bytes()

    np.savez(tmp_path / "inputs.npz", **feed_of(H))
    run_python(ROOT / "tests/run_exports.py", tmp_path, env={"PYTHONPATH": ""})
    outputs = np.load(tmp_path / "outputs.npz")
    assert len(outputs) == 8
    for name, V in outputs.items():
        count = V.shape[1]
        rates = reference.wsr(H[:count], V, 6e-13) - reference.wsr(H, expected, 6e-13)[:count]
        assert abs(rates).max() < 1e-3, name
        assert abs(V - expected[:count]).max() < 1e-2, name


def needs_xla(path, signature):
    """Whether a function that the signature reaches must be compiled, or has XLA's operations."""
    graph = tf.saved_model.load(path).signatures[signature].graph.as_graph_def()
    functions = {x.signature.name: x for x in graph.library.function}

    def compiles(x):
        return "_XlaMustCompile" in x.attr and x.attr["_XlaMustCompile"].b

    def reaches(node):
        called = [functions[x.func.name] for x in node.attr.values() if x.HasField("func")]
        inner = (compiles(x) or any(map(reaches, x.node_def)) for x in called)
        return node.op.startswith("Xla") or compiles(node) or any(inner)

    return any(map(reaches, graph.node))


@pytest.mark.parametrize("jit_compile", [True, False])
@pytest.mark.parametrize("is_compiled", [True, False], ids=["compiled layer", "plain layer"])
def test_the_default_signature_never_needs_xla(is_compiled, jit_compile, tmp_path):
    layer = tf.function(lambda H: stored(H * 2j), jit_compile=is_compiled)
    dufp.export_model(stack_of(layer), path := tmp_path / "m", jit_compile=jit_compile)
    needs = {name: needs_xla(path, name) for name in tf.saved_model.load(path).signatures}
    compiled = {"serving_xla": True} if jit_compile else {}
    assert needs == {"serving_default": False, "serve": jit_compile} | compiled


def tiny(antennas, users):
    return reference.channels(7, antennas, users).astype("complex64")


def physical_link():
    weights = np.random.default_rng(0).uniform(0.5, 2, (7, 3))
    weights[3, 1] = 0
    link = {name: np.broadcast_to(x, (7, 3)) for name, x in LINK.items()}
    return link | {"power": np.arange(1, 8), "weights": weights}


def carrier_link():
    """Each input differs from band to band."""
    sizes = {"noise": 1, "error_variance": 0.05, "weights": 1, "antenna_power": 6}
    rng = np.random.default_rng(0)
    return {name: x * rng.uniform(0.5, 2, (7, 3, 2)) for name, x in sizes.items()}


ONES = np.ones((7, 1))
ONE_USER = {"power": 10 * ONES[:, 0], "noise": ONES, "error_variance": ONES / 20, "weights": ONES}
CARRIER = {"bands_per_precoder": 2, "total_streams": 1, "max_rate": 7.4}
pretrained = dufp.AdaptiveBeamformer.pretrained
CASES = {
    "pretrained, in physical units": (pretrained, H, physical_link()),
    "pretrained, fast, one of each": (lambda: pretrained("fast"), tiny(1, 1), ONE_USER),
    "a carrier with a short last group and antenna limits": (
        lambda: pretrained("fast", objective="proportional_fair", antenna_power=6.0, **CARRIER),
        reference.channels(7, 3, 2, 2).astype("complex64"),
        carrier_link(),
    ),
    "preconditioned, one user": (lambda: dufp.UIDUFP(1, 1, preconditioned=True), tiny(2, 1), {}),
    "UIDUFP, one antenna": (lambda: dufp.UIDUFP(1, 1), tiny(1, 2), {}),
    "DLUI": (lambda: dufp.DLUI(**LINK, seed=0), H, {}),
    "Sequential": (sequential, H, {}),
}


@pytest.fixture
def check_formats(tmp_path, in_process, monkeypatch):
    """Compares every format with Keras. The check of one stands for the others'."""
    verify = formats.verify

    def check(model, channels, link, **sizes):
        expected = model({"channel": channels, **link} if link else channels).numpy()
        sizes |= {"bands": channels.shape[1]} if channels.ndim > 3 else {}
        for suffix in SUFFIXES:
            monkeypatch.setattr(formats, "verify", verify if suffix == ".tflite" else Mock())
            dufp.export_model(model, tmp_path / f"m{suffix}", jit_compile=False, **sizes)
            for V in run_exports.run(tmp_path / f"m{suffix}", feed_of(channels, **link)):
                assert_allclose(V, expected, atol=1e-3, err_msg=suffix)
        return V

    return check


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_every_model_in_every_format(case, check_formats):
    make, channels, link = CASES[case]
    check_formats(make(), channels, link)


@pytest.mark.slow
def test_a_real_cells_arrays_are_inputs(check_formats):
    own = {"site_power": [1, 1], "serving": [[1], [1]], "error_covariance": np.eye(2)}
    model = pretrained(user_antennas=2, **own)
    rng, roots = np.random.default_rng(0), reference.channels(14, 2, 2).reshape(7, 2, 2, 2)
    link = {
        "noise": np.ones((7, 2)),
        "weights": np.ones((7, 2)),
        "error_covariance": 0.02 * roots @ reference.adjoint(roots),
        "site_power": rng.uniform(2, 8, (7, 2)),
        "serving": np.tile([[1.0, 0], [1, 1]], (7, 1, 1)),
    }
    V = check_formats(model, tiny(2, 4), link, users=2)
    assert not V[:, 0, 2:].any()
    assert_allclose(((abs(V) ** 2).sum(-1) / link["site_power"]).max(-1), 1, rtol=1e-4)


def test_the_error_names_a_layer_inside_unfolded(tmp_path):
    def zero_forcing(state):
        return {**state, "beamformer": tf.linalg.inv(tf.linalg.adjoint(state["channel"]))}

    model = dufp.Unfolded([dufp.MatchedFilter(), Apply(zero_forcing, name="mine")])
    with pytest.raises(ValueError, match=r"the layer 'mine' \(Apply\) to LiteRT"):
        model.export(tmp_path / "m.tflite", format="litert", antennas=1, users=1)


def test_a_float64_model_goes_to_all_but_litert(tmp_path, in_process):
    model = dufp.UIDUFP(1, 1, **LINK, dtype="float64")
    expected = model(H).numpy()
    for suffix in ("", ".onnx"):
        dufp.export_model(model, tmp_path / f"m{suffix}", jit_compile=False)
        assert_allclose(
            run_exports.run(tmp_path / f"m{suffix}", feed_of(H))[0], expected, atol=1e-5
        )
    with pytest.raises(ValueError, match=r"^LiteRT cannot compute in float64[^\n]*$"):
        dufp.export_model(model, tmp_path / "m.tflite")


def test_exporting_leaves_the_model_as_it_was(tmp_path):
    model = dufp.UIDUFP(1, 1, **LINK)
    expected = model(H)
    dufp.export_model(model, tmp_path / "m", antennas=2, jit_compile=False)
    assert model.size == (4, 3)
    assert "call" not in vars(model)
    assert_allclose(model(H), expected)


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: "m.keras", {}, "must be a Keras model"),
        (lambda: keras.Sequential([dufp.MatchedFilter()]), {"antennas": 2, "users": 2}, "Readout"),
        (lambda: stack_of(tf.identity), {"bands": 2}, "no axis of bands"),
        (lambda: dufp.UIDUFP(1, 1), {"antennas": 2, "users": 2, "bands": 2}, "bands_per_precoder"),
        (lambda: stack_of(tf.identity), {"users": 2}, "built for 4 antennas and 3 users"),
        (lambda: pretrained(**CARRIER), {"antennas": 2, "users": 2}, "their number of `bands`"),
        (lambda: dufp.UIDUFP(1, 1, power=[1, 2]), {"antennas": 2, "users": 2}, "batch axes"),
    ],
)
def test_what_cannot_be_served_is_refused(make, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        dufp.export_model(make(), tmp_path / "m", **options)


def test_a_path_that_tensorflow_cannot_load_is_refused(tmp_path):
    (tmp_path / "runs[1]").mkdir()
    for path in ("run[1]", "runs[1]/m"):
        with pytest.raises(ValueError, match="cannot load a SavedModel with '\\['"):
            dufp.export_model(stack_of(tf.identity), tmp_path / path)
    assert [path.name for path in tmp_path.rglob("*")] == ["runs[1]"]


def test_serve_falls_back_on_the_models_own_parameters(tmp_path, monkeypatch):
    # The reference then has its products in float64, as the export does.
    monkeypatch.setattr(kernels, "_has_recent_gpu", lambda: True)
    own = {"power": 25.0, "noise": 6e-13, "error_covariance": 1e-13 * np.eye(4)}
    inputs = {
        "channel": keras.Input((4, 3), dtype="complex64", name="channel"),
        "power": keras.Input((), name="power"),
        "error_covariance": keras.Input((3, 4, 4), dtype="complex64", name="error_covariance"),
    }
    model = keras.Model(inputs, dufp.RZFStart(**own)(inputs)["beamformer"])
    dufp.export_model(model, tmp_path / "m", jit_compile=False)
    serve = tf.saved_model.load(tmp_path / "m").serve
    gc.collect()
    assert_allclose(serve(H), dufp.RZFStart(**own)(H)["beamformer"], atol=1e-4)
    assert_allclose(reference.power(serve(H, power=2.0)), 2, rtol=1e-5)


def test_refusals_leave_nothing_behind(tmp_path, monkeypatch):
    model = dufp.UIDUFP(1, 1)
    with pytest.raises(ValueError, match="give `antennas` and `users`"):
        model.export(tmp_path / "m")
    monkeypatch.setitem(sys.modules, "tf2onnx", None)
    with pytest.raises(ImportError, match="pip install"):
        dufp.export_model(model, tmp_path / "m.onnx", antennas=2, users=2)
    assert not list(tmp_path.iterdir())

    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="holds other files"):
        model.export(tmp_path, antennas=2, users=2)


def test_short_sums_become_products_that_keep_infinity_in_its_place():
    def sums(x):
        return [tf.reduce_sum(x, 1), tf.reduce_sum(x, -1, keepdims=True), tf.reduce_sum(x, [2])]

    x = keras.Input((3, 4, 2))
    model = keras.Model(x, keras.layers.Lambda(sums)(x))
    function = writers._real_function(Subject(model), False, Mock())
    assert "Sum" not in {op.type for op in function.get_concrete_function().graph.get_operations()}
    values = np.arange(120, dtype="float32").reshape(5, 3, 4, 2)
    values[1, 2, 3, 0] = np.inf
    for found, expected in zip(tf.nest.flatten(function(values)), sums(values), strict=True):
        assert_allclose(found, expected)
