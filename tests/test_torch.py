"""`Layer` as PyTorch's users meet it. tests/analysis/test_batches.py holds a batch against its members alone."""

import copy
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest

import mcot_cvx as mc
from tests.analysis.test_batches import CASES, TABLES, C, b, batched, declare, shares, y

needs_torch = pytest.mark.skipif(not find_spec("torch"), reason="PyTorch is not installed; `make test-lowest` has it")
if find_spec("torch"):
    import torch

    from mcot_cvx.torch import Layer


def test_the_package_does_without_pytorch_and_the_layer_says_what_to_install():
    code = "import sys; sys.modules['torch'] = None; import mcot_cvx as mc; mc.Problem; print('ok'); mc.torch"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "ok\n"
    assert "Install the `torch` extra" in done.stderr


def pinned(outputs=("value", "plan")):
    return Layer(TABLES["pinned"], [C, b], outputs)


def inputs(dtype=None):
    return [torch.tensor(value, dtype=dtype or torch.float64, requires_grad=True) for value in (C.value, [0.3, 0.5])]


@needs_torch
@pytest.mark.parametrize("case", CASES)
def test_gradcheck(case):
    problem, outputs = CASES[case]
    tensors = [torch.tensor(array, requires_grad=True) for array in batched(problem, outputs, size=2)[1]]
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(Layer(problem, list(problem.parameters), outputs), tensors, fast_mode=True)


@needs_torch
def test_gradcheck_of_every_entry_with_and_without_a_batch():
    cost, bounds = inputs()
    layer = pinned(["value", shares])
    assert torch.autograd.gradcheck(layer, (cost, bounds))
    assert torch.autograd.gradcheck(layer, (cost, bounds[0]))


@needs_torch
def test_the_results_are_those_of_a_solve():
    cost, bounds = inputs()
    solution = TABLES["pinned"].solve()
    value, plan = pinned()(cost, bounds[0])
    assert (value.shape, value.item()) == ((), pytest.approx(solution.value))
    assert plan.detach().numpy() == pytest.approx(solution.plan().toarray(), abs=1e-8)
    assert pinned()(cost, bounds[:1])[1].shape == (1, 6, 4)


@needs_torch
@pytest.mark.parametrize("name", ["float16", "bfloat16", "float32", "float64"])
def test_the_dtype_is_kept(name):
    dtype = getattr(torch, name)
    cost, bounds = inputs(dtype)
    value, plan = pinned()(cost, bounds)
    value.sum().backward()
    assert {each.dtype for each in (value, plan, cost.grad, bounds.grad)} == {dtype}
    assert torch.allclose(cost.grad, plan.sum(0), atol=4 * torch.finfo(dtype).eps + 1e-8)


@needs_torch
def test_a_float32_softmax_is_a_marginal_though_it_does_not_sum_to_one():
    target = mc.Parameter("target", np.zeros(4))
    marginals = torch.randn(5, 4, generator=torch.Generator().manual_seed(0)).softmax(1)
    assert (marginals.double().sum(1) - 1).abs().max() > 1e-8
    (plan,) = Layer(declare(shares == target), [target], ["plan"])(marginals)
    assert torch.allclose(plan.sum(1), marginals, atol=1e-6)


@needs_torch
@pytest.mark.parametrize("batch", [(), (3,), (40,)])
def test_a_marginal_is_learned_through_a_softmax(batch):
    target = mc.Parameter("target", np.zeros(4))
    layer = Layer(declare(shares == target), [target], ["value", "plan"])
    torch.manual_seed(0)
    logits = torch.randn(*batch, 4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda each: layer(each.softmax(-1)), logits, fast_mode=True)


@needs_torch
@pytest.mark.parametrize("limits", [[mc.E(y.p) == b - 0.3], [mc.E(y.p) <= b - 0.2, mc.E(y.p) <= 0.1]])
def test_a_bound_at_an_edge_or_at_a_kink_has_no_gradient(limits):
    problem = declare().replace(constraints={f"c{number}": limit for number, limit in enumerate(limits)})
    (plan,) = Layer(problem, [b], ["plan"])(inputs()[1])
    with pytest.raises(mc.ModelError, match="At batch position 0: There is no derivative"):
        plan[:, 0, 0].sum().backward()


@needs_torch
def test_later_calls_and_values_do_not_reach_an_earlier_backward_pass():
    rate = mc.Parameter("rate", 2.0)
    layer = Layer(declare(cost=np.exp(rate * b) * y.p), [b], ["value"])
    bounds = inputs()[1]
    (expected,) = torch.autograd.grad(layer(bounds)[0].sum(), bounds)
    (value,) = layer(bounds)
    rate.value = 1.0
    assert not torch.allclose(copy.deepcopy(layer)(bounds)[0], value)
    layer(2 * bounds)
    assert torch.equal(torch.autograd.grad(value.sum(), bounds)[0], expected)


@needs_torch
def test_an_infeasible_member_is_named():
    cost, bounds = inputs()
    with pytest.raises(mc.InfeasibleError, match=r"^At batch position 1: "):
        pinned()(cost, 3 * bounds)
    with pytest.raises(mc.InfeasibleError, match=r"^(?!At batch)"):
        pinned()(cost, 3 * bounds[1])


@needs_torch
def test_a_second_derivative_is_refused_even_beside_other_terms():
    cost, bounds = inputs()
    (gradient,) = torch.autograd.grad((pinned()(cost, bounds)[0] + bounds**3).sum(), bounds, create_graph=True)
    with pytest.raises(mc.ModelError, match="first derivatives only"):
        torch.autograd.grad(gradient.sum(), bounds)


@needs_torch
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda cost, bounds: (cost,), r"one tensor for each of \['C', 'b'\], but got 1"),
        (lambda cost, bounds: (cost.T, bounds), r"'C' has shape \(4, 6\), but needs \(6, 4\) or \(batch, 6, 4\)"),
        (lambda cost, bounds: (cost, bounds[None]), r"'b' has shape \(1, 2\)"),
        (lambda cost, bounds: (cost.expand(3, 6, 4), bounds), "{'C': 3, 'b': 2}"),
        (lambda cost, bounds: (cost, bounds[:0]), "at least 1"),
        (lambda cost, bounds: (cost, (0.4 - bounds).sqrt()), "'b' holds NaN at batch position 1"),
        (lambda cost, bounds: (cost, 0.3), "takes a tensor for 'b', not float"),
        (lambda cost, bounds: (cost * 1j, bounds), "dense and real"),
        (lambda cost, bounds: (cost.to("meta"), bounds), "on one device"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(mc.ModelError, match=message):
        pinned()(*change(*inputs()))
