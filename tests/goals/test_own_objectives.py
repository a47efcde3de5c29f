"""A user's function: its checks, its programs, its gradients and its storage."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from goal_reference import towards
from keras import ops
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from keras_dufp.batching import direct

H = reference.channels(2, 3, 2)
PROBES = towards(3, 0, 40)


@keras.saving.register_keras_serializable("tests")
def thrifty(x):
    return ops.sum(ops.sqrt(x.rates + 0.01), axis=-1) - 0.2 * x.power


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"objective": lambda x: x.rates}, r"shape \[\.\.\.\]"),
        ({"objective": lambda x: ops.sum(x.rates)}, r"shape \[\.\.\.\]"),
        ({"objective": lambda x: ops.sum(x.rates, axis=0)}, r"shape \[\.\.\.\]"),
        ({"objective": lambda x: ops.log(-x.power)}, "must be finite"),
        ({"objective": lambda x: ops.floor(x.power)}, "no gradient"),
        ({"objective": lambda x: np.sum(np.sqrt(x.rates), -1)}, "not with NumPy"),
        ({"objective": lambda x: x.readings[..., 0]}, r"x.readings \[\.\.\., 0\]"),
        ({"objective": lambda x: x.power + tf.random.normal([])}, "no loop, branch or state"),
        ({"objective": "least_power"}, "something to guarantee"),
        ({"objective": "least_power", "min_rate": 0.0}, "something to guarantee"),
        ({"objective": "energy_efficiency"}, "`circuit_power`"),
        ({"circuit_power": 1.0}, "`circuit_power`"),
        ({"probes": np.triu(np.ones((1, 3, 3)))}, "must be Hermitian"),
        ({"probes": towards(4, 0)}, "`probes` must"),
        ({"probe_floor": 1.0}, "`probe_floor` needs `probes`"),
        ({"probes": PROBES, "probe_floor": 2.0, "probe_cap": 1.0}, "must not be above `probe_cap`"),
        ({"probes": PROBES, "probe_cap": [1.0, 1, 1]}, "`probe_cap` must broadcast"),
        ({"probes": PROBES, "probe_cap": 0.0}, "`probe_cap` must be a positive"),
        ({"min_rate": -1.0}, "`min_rate` must be non-negative"),
        ({"min_rate": np.nan}, "`min_rate` must be non-negative"),
        ({"min_rate": 3.0, "max_rate": [4.0, 2.0]}, "must not be above `max_rate`"),
        ({"min_rate": 1.0, "weights": [1, 0]}, "switched off"),
        ({"demand": np.nan}, "`demand` must be a positive"),
        ({"common_stream": 1}, "True or False"),
        ({"common_stream": True, "user_antennas": 2}, "does not go with `user_antennas`"),
        ({"common_stream": True, "total_streams": 2}, "does not go with `total_streams`"),
    ],
)
def test_bad_input_is_named_before_anything_is_compiled(keywords, message, monkeypatch):
    monkeypatch.setattr(direct, "_trace", None)
    with pytest.raises(ValueError, match=message):
        dufp.beamform(H, **keywords)


def test_what_cannot_honour_a_keyword_refuses_it():
    for solve in (dufp.baselines.rzf, dufp.baselines.wmmse, lambda _, **link: dufp.DLUI(**link)):
        with pytest.raises(ValueError, match="cannot honour `min_rate`"):
            solve(H, min_rate=1.0)
    for score in (dufp.wsr, dufp.robust_wsr, dufp.assess):
        with pytest.raises(ValueError, match="common_stream"):
            score(H, H[..., [0, 1, 1]])
        with pytest.raises(ValueError, match="common_stream"):
            score(H, H, common_stream=True)


@pytest.mark.slow
def test_a_sweep_compiles_once_and_follows_its_values(monkeypatch):
    traces, trace = [], direct._trace
    monkeypatch.setattr(direct, "_trace", lambda *x: traces.append(x) or trace(*x))
    h = np.ones((1, 1), complex)
    for price, cap in (0.1, 50.0), (0.5, 60.0), (0.01, 3.0):
        V = dufp.beamform(
            h,
            100.0,
            error_variance=0.0,
            max_rate=20 + cap,
            objective=lambda x, price=price: x.rates[..., 0] - price * x.power,
            probes=np.ones((1, 1, 1)),
            probe_cap=cap,
        )
        assert_allclose(abs(V) ** 2, min(1 / (price * np.log(2)) - 1, cap), 2e-3)
    assert len(traces) == 1


@pytest.mark.slow
def test_gradients_reach_the_channel_the_probes_the_bounds_and_the_objectives_variables():
    price = tf.Variable(0.15, dtype=tf.float64)
    given = {"channel": H[:1], "probes": PROBES, "min_rate": np.array([0.0, 1.5])}
    given |= {"probe_floor": np.array([29.6, 0]), "probe_cap": np.array([1e3, 0.5])}
    layer = dufp.Beamform(
        error_variance=0.01,
        objective=lambda x: ops.log(x.rates[..., 0]) - price * x.power,
        effort="fast",
        dtype="float64",
    )

    @tf.function(autograph=False)
    def solve(inputs):
        with tf.GradientTape() as tape:
            tape.watch(inputs)
            value = tf.reduce_sum(abs(layer(inputs)) ** 2 * np.array([1.0, 3]))
        return value, tape.gradient(value, inputs | {"price": price})

    def value_at(name, x):
        price.assign(x if name == "price" else 0.15)
        return solve(
            tf.nest.map_structure(tf.constant, given | ({} if name == "price" else {name: x}))
        )

    _, gradients = value_at("price", 0.15)
    directions = {"channel": reference.channels(1, 3, 2, seed=1), "probes": towards(3, 10, 30)}
    for name, x in (given | {"price": 0.15}).items():
        direction = directions.get(name, np.sign(x))
        slope = reference.slope(lambda x, name=name: value_at(name, x)[0], x, direction)
        assert abs(slope) > 1e-2, name
        assert_allclose(np.vdot(gradients[name], direction).real, slope, 1e-3, err_msg=name)


def test_a_registered_objective_is_stored_and_another_is_refused_when_it_is_saved(tmp_path):
    link = {"min_rate": [0.5, 0], "probes": PROBES, "probe_cap": [np.inf, 1.0], "demand": np.inf}
    model = dufp.UIDUFP(1, 1, preconditioned=True, objective=thrifty, common_stream=True, **link)
    V = model(H)
    model.save(tmp_path / "m.keras")
    assert_allclose(keras.saving.load_model(tmp_path / "m.keras", safe_mode=True)(H), V)
    with pytest.raises(ValueError, match="`objective` cannot be stored"):
        dufp.UIDUFP(1, 1, objective=lambda x: -x.power).save(tmp_path / "m.keras")
    assert_allclose(keras.saving.load_model(tmp_path / "m.keras")(H), V)
