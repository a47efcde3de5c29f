"""Every public layer, model and loss, with seeded mixes of keywords, through a `.keras` file."""

import inspect

import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from cell_reference import covariances
from keras_dufp.downlink.parameters import ERRORS, GOAL, KEYWORDS, PARAMETERS

H = reference.channels(2, 3, 4, 4).astype("complex64")
MIXES = 4

pytestmark = pytest.mark.filterwarnings("ignore:.*(does not keep to|all keys in the dict)")

# For one user, so that they suit any `user_antennas`.
LINK = {
    "power": [3.0],
    "noise": [0.5],
    "error_variance": [0.0, 0.2],
    "nmse": [0.1],
    "weights": [2.0],
    "error_covariance": [0.1 * covariances(1, 4)],
    "antenna_power": [1.0, [0.5, 1, 2, 3]],
    "site_power": [[2.0, 5.0]],
    "serving": [[[True], [False]]],
    "user_antennas": [1, 2],
    "streams": [1],
    "bands_per_precoder": [2],
    "total_streams": [2],
    "max_rate": [1.5],
    "objective": ["energy_efficiency"],
    "circuit_power": [2.0],
    "min_rate": [0.2],
    "demand": [1.2, np.inf],
    "probes": [covariances(2, 4)],
    "probe_floor": [[0.1, 0]],
    "probe_cap": [[np.inf, 2.0]],
    "common_stream": [False],
}
OPTIONS = {
    "trainable": [False],
    "dtype": ["float64"],
    "preconditioned": [True],
    "initial_step_size": [0.3],
    "alpha": [0.3],
    "inject": [False],
    "objective": ["max_min"],
    "gamma": [0.2],
    "statistic": ["cvar", "mean"],
    "window": [1],
    "relative": [True],
    "error_model": [dufp.ChannelAgeing(3.0, 3.5e9, 1e-3)],
    "skips_layers": [True],
    "priced": [False],
    "key": ["noise"],
    "score_on": ["start", "input"],
}
# These keep the test short.
ALWAYS = {"num_layers": 1, "num_steps": 1, "units": 4, "num_draws": 20, "effort": "fast", "seed": 3}

KINDS = (keras.layers.Layer, keras.losses.Loss)
PUBLIC = [getattr(dufp, name) for name in dufp.__all__]
CLASSES = [x for x in PUBLIC if inspect.isclass(x) and issubclass(x, KINDS)]


def mix(rng, choices, names, share):
    names = [name for name in names if name in choices and rng.random() < share]
    return {name: choices[name][rng.integers(len(choices[name]))] for name in names}


def link_mix(rng, names=KEYWORDS):
    link = mix(rng, LINK, [name for name in names if name not in GOAL], 0.25)
    if "objective" in names and rng.random() < 0.3:
        link |= mix(rng, LINK, GOAL, 1)
    errors = [name for name in ERRORS if name in link]
    return {name: x for name, x in link.items() if name not in errors[:-1]}


def made(cls, rng):
    own = [*inspect.signature(cls.__init__).parameters, "dtype"]
    options = {name: x for name, x in ALWAYS.items() if name in own}
    options |= mix(rng, OPTIONS, own + ["trainable"] * issubclass(cls, keras.layers.Layer), 0.4)
    if "noise" in own:
        options |= link_mix(rng, PARAMETERS if cls is dufp.DLUI else KEYWORDS)
    if "min_rate" in options or cls is dufp.FPAuxUpdate:
        options.pop("priced", None)
    if "error_covariance" in options:
        options.pop("error_model", None)
    if cls is dufp.PowerProjection:
        options |= mix(rng, LINK, ["antenna_power"], 0.5)
    if cls is dufp.Unfolded:
        dense = [dufp.ToReal(), keras.layers.Dense(2), dufp.ToComplex()]
        layers = [dufp.RZFStart(**link_mix(rng)), dufp.FPAuxUpdate(), dufp.PGDStep(0.1)]
        options["layers"] = dense * ("score_on" in options) + layers
    return cls(**options)


def input_for(layer, rng):
    if isinstance(layer, dufp.ToComplex):
        return np.stack([H.real, H.imag], -1)
    if isinstance(layer, dufp.ToReal) or hasattr(layer, "link") or hasattr(layer, "start"):
        return H
    options = {"dtype": layer.dtype}
    state = dufp.MatchedFilter(**link_mix(rng), **options)(H)
    return dufp.FPAuxUpdate(getattr(layer, "preconditioned", False), **options)(state)


def reloaded(model, path):
    model.save(path / "m.keras")
    return keras.saving.load_model(path / "m.keras")


def each(function, nest):
    return (
        {name: function(x) for name, x in nest.items()}
        if isinstance(nest, dict)
        else function(nest)
    )


def check_layer(layer, rng, path):
    inputs = input_for(layer, rng)
    symbolic = each(lambda x: keras.Input(x.shape[1:], dtype=keras.ops.dtype(x)), inputs)
    model = keras.Model(symbolic, layer(symbolic))
    assert layer.trainable or not model.trainable_weights
    layer.set_weights([x + 0.1 * rng.normal(size=x.shape) for x in layer.get_weights()])
    for part in getattr(layer, "layers", []):
        part.trainable ^= rng.random() < 0.3
    outputs, loaded = model(inputs), reloaded(model, path)

    keras.tree.map_structure(np.testing.assert_array_equal, loaded(inputs), outputs)
    assert [x.trainable for x in loaded.weights] == [x.trainable for x in model.weights]
    assert len(loaded.layers[-1].trainable_weights) == len(layer.trainable_weights)
    shapes = each(lambda x: tuple(x.shape), outputs)
    assert layer.compute_output_shape(each(lambda x: tuple(x.shape), inputs)) == shapes
    assert each(lambda x: (2, *x.shape[1:]), model.output) == shapes
    assert each(keras.ops.dtype, model.output) == each(keras.ops.dtype, outputs)


def check_loss(loss, path):
    model = keras.Sequential([keras.Input((1,)), keras.layers.Identity()])
    model.compile(loss=loss)
    predicted = H[::-1] if isinstance(loss, dufp.RateLoss) else abs(H).reshape(2, -1)
    loaded = reloaded(model, path).loss
    assert getattr(loaded, "objective", None) == getattr(loss, "objective", None)
    assert_allclose(loaded.call(H, predicted), loss.call(H, predicted), rtol=0)


def test_the_mixes_know_every_keyword():
    assert set(LINK) == set(KEYWORDS)
    for cls in CLASSES:
        own = set(inspect.signature(cls.__init__).parameters) - {*LINK, *OPTIONS, *ALWAYS}
        assert own <= {"self", "kwargs", "name", "layers", "loss", "metric"}, cls


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(MIXES))
@pytest.mark.parametrize("cls", CLASSES, ids=lambda cls: cls.__name__)
def test_saving_changes_nothing_and_declared_shapes_are_real(cls, seed, tmp_path):
    rng = np.random.default_rng([seed, *cls.__name__.encode()])
    subject = made(cls, rng)
    if isinstance(subject, keras.losses.Loss):
        check_loss(subject, tmp_path)
    else:
        check_layer(subject, rng, tmp_path)


@pytest.mark.parametrize("link", [{}, {"user_antennas": 1}, {"streams": 1, "power": 3.0}])
def test_uidufp_keeps_the_meaning_of_its_antenna_limits(link):
    model = dufp.UIDUFP(1, 1, antenna_power=4.0, **link)
    assert np.array_equal(dufp.UIDUFP.from_config(model.get_config())(H), model(H))


def test_a_frozen_model_stays_frozen_and_the_optimiser_keeps_its_state(tmp_path):
    channel, frozen = keras.Input((4, 4), dtype="complex64"), dufp.UIDUFP(1, 1)
    frozen.trainable = False
    model = keras.Model(
        channel, frozen(dufp.ToComplex()(keras.layers.Dense(2)(dufp.ToReal()(channel))))
    )
    model.compile("adam", dufp.RateLoss(), run_eagerly=True)
    model.train_on_batch(H[0], H[0])
    loaded = reloaded(model, tmp_path)
    for each_model in (model, loaded):
        each_model.run_eagerly = True
        each_model.train_on_batch(H[1], H[1])
    keras.tree.map_structure(assert_allclose, loaded.get_weights(), model.get_weights())
    assert loaded.layers[-1].step_sizes == 1
