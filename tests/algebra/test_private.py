"""A release of TensorFlow may drop or change any private interface."""

import re

import pytest
from numpy.testing import assert_allclose

import keras_dufp as dufp
import reference
from keras_dufp.algebra import private, programs
from programs import ROOT

H = reference.channels(3, 2, 2).astype("complex64")
NAMES = ("eager_context", "execute", "could_possibly_record", "EagerTensor")
METHODS = ("call_function", "add_function_def", "ensure_initialized")


class Without:
    """TensorFlow's context, less one method."""

    def __init__(self, context, method):
        self.context, self.method = context, method

    def __getattr__(self, name):
        if name == self.method:
            raise AttributeError(name)
        return getattr(self.context, name)


@pytest.fixture(autouse=True)
def probed_anew():
    programs._registered.cache_clear()
    programs._interfaces_work.cache_clear()
    yield
    programs._interfaces_work.cache_clear()


def test_this_release_has_them_all():
    assert None not in (private.barrier, private.xla_context)
    assert programs.can_run_directly(needs_gradients=True, has_variables=True)


@pytest.mark.parametrize("name", [*NAMES, *METHODS])
def test_a_missing_one_is_noticed_and_the_results_stay(name, monkeypatch):
    context = private.eager_context()
    if name in NAMES:
        monkeypatch.setattr(private, name, None)
    else:
        monkeypatch.setattr(private, "eager_context", lambda: Without(context, name))
    with pytest.warns(UserWarning, match="has changed a private interface"):
        V = dufp.baselines.matched_filter(H, power=2.0)
    assert_allclose(V, H * (2 / reference.power(H)[:, None, None]) ** 0.5, rtol=1e-5)


@pytest.mark.slow
def test_a_model_trains_to_the_same_weights_without_them(monkeypatch):
    def trained():
        model = dufp.UIDUFP(1, 1, num_draws=20, seed=0)
        model.compile()
        model.fit(H, shuffle=False, verbose=0)
        return model.get_weights()

    expected = trained()
    programs._interfaces_work.cache_clear()
    monkeypatch.setattr(private, "eager_context", None)
    with pytest.warns(UserWarning, match="has changed a private interface"):
        assert_allclose(trained(), expected, rtol=1e-5)


def test_no_other_module_reaches_for_one():
    pattern = (
        r"tensorflow\.(python|core|compiler)|keras\.src|__internal__|(model|layer|graph|op)\._"
    )
    for path in ROOT.glob("keras_dufp*/**/*.py"):
        found = re.search(pattern, path.read_text(encoding="utf-8"))
        assert path.name == "private.py" or not found, (path, found)
