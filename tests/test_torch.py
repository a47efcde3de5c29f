"""PyTorch's tensors in and out, and their gradients."""

import warnings
from typing import Any, NamedTuple

import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal

import keras_dufp as dufp
from keras_dufp.arguments.torch_bridge import bridged
from programs import run_python

torch = pytest.importorskip("torch")

H = dufp.channels.rayleigh(4, 3, 2, seed=0)
V = H + 0.5 * dufp.channels.rayleigh(4, 3, 2, seed=1)
SCORES = [dufp.rates, dufp.wsr, dufp.robust_wsr, dufp.outage_rates]


def leaf(values, dtype=None):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def solve(H, **link):
    return dufp.beamform(H, effort="fast", **link)


@bridged
def square(x):
    return x * x


@pytest.mark.parametrize("function", [lambda H, _: solve(H), *SCORES])
@pytest.mark.parametrize("needs_gradient", [False, True])
def test_results_are_tensors_with_the_values_that_numpy_gets(function, needs_gradient):
    found = function(torch.tensor(H, requires_grad=needs_gradient), V)
    expected = function(H, V)
    assert found.requires_grad == needs_gradient
    assert found.detach().numpy().dtype == expected.dtype
    assert_allclose(found.detach(), expected, atol=1e-4)


def test_one_channel_has_a_score_without_axes():
    assert dufp.wsr(torch.tensor(H[0]), V[0]).shape == ()


def test_the_exact_scores_pass_gradcheck():
    arguments = leaf(H[:1], torch.complex128), leaf(V[:1], torch.complex128)
    noise, weights = leaf(0.7, torch.float64), leaf([1.0, 2.0], torch.float64)
    assert torch.autograd.gradcheck(dufp.wsr, (*arguments, noise, weights))
    assert torch.autograd.gradcheck(dufp.rates, (*arguments, noise))


def _through_the_solver(H, noise, weights):
    return dufp.wsr(V, solve(H, noise=noise, weights=weights))


def _robust(H, noise, weights):
    return dufp.robust_wsr(H, V, 0.05, noise, weights=weights, num_draws=20)


def _outage(H, noise, variances):
    return dufp.outage_rates(H, V, variances / 20, noise, num_draws=20)


@pytest.mark.slow
@pytest.mark.parametrize("function", [_through_the_solver, _robust, _outage])
def test_gradients_agree_with_finite_differences(function):
    inputs = [leaf(H), leaf(0.7), leaf([1.0, 1.3])]
    gradients = torch.autograd.grad(function(*inputs).sum(), inputs)
    generator = torch.Generator().manual_seed(0)

    @torch.no_grad()
    def moved(index, by):
        return function(*inputs[:index], inputs[index] + by, *inputs[index + 1 :]).double().sum()

    for index, gradient in enumerate(gradients):
        direction = torch.randn(gradient.shape, dtype=gradient.dtype, generator=generator)
        direction /= direction.norm()
        slope = (gradient.conj() * direction).real.sum().item()
        # A long step may cross one of the solver's kinks, and a short one drowns in rounding.
        differences = [
            (moved(index, step * direction) - moved(index, -step * direction)).item() / (2 * step)
            for step in (1e-2, 3e-3, 1e-3, 3e-4)
        ]
        assert pytest.approx(slope, rel=0.01) in differences


@pytest.mark.parametrize(
    "view",
    [
        lambda x: x.mH.contiguous().mH,
        lambda x: x.conj(),
        lambda x: x.repeat_interleave(2, -1)[..., ::2],
        lambda x: x[:1].expand(4, -1, -1),
    ],
    ids=["adjoint", "conjugate", "strided", "expanded"],
)
def test_a_view_acts_as_its_copy(view):
    x = leaf(H)
    scores = [dufp.wsr(y, V) for y in (view(x), view(x).resolve_conj().contiguous())]
    assert torch.equal(*scores)
    assert torch.equal(*(torch.autograd.grad(score.sum(), x)[0] for score in scores))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_a_gradient_has_the_type_of_its_tensor(dtype):
    weights = leaf([1.0, 2.0], dtype)
    dufp.wsr(H, V, weights=weights).sum().backward()
    assert weights.grad.dtype == dtype
    assert_allclose(weights.grad.double(), dufp.rates(H, V).sum(0), rtol=0.01)


def test_tensors_in_a_list_or_given_twice_get_their_gradients():
    weight = leaf(2.0)
    dufp.wsr(H, V, weights=[weight, weight]).sum().backward()
    assert_allclose(weight.grad, dufp.rates(H, V).sum(), rtol=1e-5)


def test_an_argument_that_plays_no_part_has_a_gradient_of_zero():
    variance = leaf(0.1)
    assert torch.autograd.grad(dufp.wsr(H, V, error_variance=variance).sum(), variance)[0] == 0


class Found(NamedTuple):
    value: Any
    more: dict
    missing: None


def test_any_keywords_and_nested_results_cross():
    @bridged
    def assess(x, *, objective, **options):
        assert isinstance(options["mask"], np.ndarray)
        more = {"root": tf.sqrt(x), "positive": x > 0, "name": options["name"]}
        return Found(objective(x) * options["mask"], more, None)

    x, mask = leaf([0.0, 3.0]), torch.ones(2)
    found = assess(x, objective=keras.ops.square, mask=mask, name="a")
    assert (type(found), found.missing, found.more["name"]) == (Found, None, "a")
    assert found.more["positive"].tolist() == [False, True]
    # The root's slope at 0 is infinite, and must not reach a loss that leaves the root out.
    found.value.sum().backward()
    assert x.grad.tolist() == [0, 6]


def test_no_grad_records_nothing():
    with torch.no_grad():
        assert not dufp.wsr(leaf(H), V).requires_grad


def test_a_retained_graph_gives_the_same_gradient_after_changes_in_place():
    x = leaf([1.0, 2.0])
    y = square(x)
    y.sum().backward(retain_graph=True)
    x.detach().zero_()
    y.mul_(2).sum().backward()
    assert x.grad.tolist() == [6, 12]


def test_a_second_backward_pass_notices_a_changed_numpy_argument():
    scale = np.ones(2, "float32")
    y = bridged(lambda x, scale: x * scale)(leaf([1.0, 2.0]), scale).sum()
    y.backward(retain_graph=True)
    scale *= 2
    with pytest.raises(RuntimeError, match="changed since the forward pass"):
        y.backward()


def test_results_come_back_on_the_device_of_the_arguments():
    # The one device beside the CPU that holds values, and needs no hardware.
    pytest.importorskip("torch._lazy.ts_backend").init()
    x = leaf([1.0, 2.0])
    y = bridged(lambda scale, x: scale * x * x)(torch.tensor(1.0), x.to("lazy"))
    assert y.device.type == "lazy"
    y.sum().backward()
    assert x.grad.tolist() == [2, 4]


@pytest.mark.slow
def test_a_compiled_module_may_call_it():
    x = leaf(H)
    expected = torch.autograd.grad(dufp.wsr(2 * x, V).sum(), x)[0]
    torch.compile(lambda x: dufp.wsr(2 * x, V).sum(), backend="eager")(x).backward()
    assert torch.equal(x.grad, expected)


def test_what_cannot_work_is_refused():
    x = leaf([1.0, 2.0])
    with pytest.raises(RuntimeError, match="no second derivatives"):
        torch.autograd.grad(square(x).sum(), x, create_graph=True)
    for unreadable in (x.to_sparse(), x.to("meta")):
        with pytest.raises(ValueError, match="`x` must be a dense torch tensor"):
            square(unreadable)
    for transform in (torch.func.vmap, torch.func.grad):
        with pytest.raises(ValueError, match=r"`x` .*torch\.func"):
            transform(lambda x: square(x).sum())(x)
    with warnings.catch_warnings(action="ignore"), torch.autograd.forward_ad.dual_level():
        dual = torch.autograd.forward_ad.make_dual(torch.ones(2), torch.ones(2))
        with pytest.raises(ValueError, match="`x` has a tangent"):
            square(dual)
    with pytest.raises(ValueError, match="`noise` must be positive"):
        dufp.wsr(H, V, leaf(-1.0))
    with pytest.raises(TypeError, match="multiple values"):
        dufp.wsr(leaf(H), V, H=H)


def test_beside_tensorflow_s_tensors_they_are_plain_arrays():
    assert tf.is_tensor(dufp.wsr(tf.constant(H), torch.tensor(V)))
    with pytest.raises(ValueError, match="`V` needs a gradient from PyTorch"):
        dufp.wsr(tf.constant(H), leaf(V))


def test_the_other_functions_take_them_as_plain_arrays():
    view = leaf(H.conj()).conj()
    found = dufp.baselines.rzf(view, noise=[leaf(0.5), 1.0])
    assert isinstance(found, np.ndarray)
    assert_array_equal(found, dufp.baselines.rzf(H, noise=[0.5, 1.0]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "imports",
    [
        "import torch, keras_dufp as dufp",
        "import sys, keras_dufp as dufp; assert 'torch' not in sys.modules; import torch",
    ],
    ids=["torch first", "torch last"],
)
def test_either_order_of_imports_works(imports):
    step = """
H = torch.ones(2, 2, dtype=torch.cfloat, requires_grad=True)
adam = torch.optim.Adam([H])
dufp.wsr(H, H).backward()
adam.step()
"""
    run_python("-c", imports + step)
