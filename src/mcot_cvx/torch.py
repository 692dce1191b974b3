"""A problem as a differentiable layer of a PyTorch model.

It needs PyTorch, which the `torch` extra brings.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NoReturn

from mcot_cvx.analysis.batches.batch import Batched
from mcot_cvx.analysis.batches.members import Solved
from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array
from mcot_cvx.model.moments import Moment
from mcot_cvx.model.parameters import Parameter
from mcot_cvx.problem import BaseProblem

try:
    import torch
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "mcot_cvx.torch needs PyTorch. Install the `torch` extra, or: pip install torch", name="torch"
    ) from error

__all__ = ["Layer"]


class Layer(torch.nn.Module):
    """Solves a problem at the tensors that it is called with, and is differentiable in them.

    Parameters
    ----------
    problem
        A `Problem` or a `Joint`. Its other Parameters have their own values at each call.
    parameters
        Parameters of the problem, or their names. Each takes its shape and its labels from its value now.
    outputs
        Each is "value", "plan" (dense, of total mass 1) or a moment, which gives one axis for each of its indexes.

    Examples
    --------
    >>> import torch
    >>> x, y, toll = mc.Source({"p": [0.0]}), mc.Choice({"road": [0, 1]}), mc.Parameter("toll", 0.0)
    >>> layer = Layer(mc.Problem(x, y, cost=toll * y.road, epsilon=1), [toll], [mc.E(y.road)])
    >>> tolls = torch.tensor([0.0, 2.0], requires_grad=True)
    >>> (share,) = layer(tolls)
    >>> share.sum().backward()
    >>> share.detach(), tolls.grad
    (tensor([0.5000, 0.1192]), tensor([-0.2500, -0.1050]))
    """

    def __init__(
        self, problem: BaseProblem, parameters: Sequence[Parameter | str], outputs: Sequence[str | Moment]
    ) -> None:
        super().__init__()
        self._batched = Batched(problem, parameters, outputs)

    def forward(self, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
        """A tuple with a tensor for each output, in the dtype and on the device of the inputs.

        Parameters
        ----------
        *tensors
            One for each Parameter, of its shape or with a batch axis before that. If any has a batch axis, so have the
            outputs, and a tensor without one serves every member.

        Raises
        ------
        ModelError
            A tensor has the wrong shape or holds NaN.
        InfeasibleError, NotConvergedError
            As from `Problem.solve`, with the batch position of the first member at fault.
        """
        shapes = self._batched.shapes
        for name, tensor in zip(shapes, tensors, strict=False):
            _require_real(name, tensor)
        size = self._batched.batch_size([tuple(getattr(tensor, "shape", ())) for tensor in tensors])
        if len({tensor.device for tensor in tensors}) > 1:
            devices = {name: str(tensor.device) for name, tensor in zip(shapes, tensors, strict=True)}
            raise ModelError(f"The tensors must be on one device, but they are on {devices}.")
        batch = [tensor.expand(size or 1, *shape) for tensor, shape in zip(tensors, shapes.values(), strict=True)]
        results = _Solve.apply(self._batched, size, *batch)
        return results if size else tuple(result.squeeze(0) for result in results)

    def extra_repr(self) -> str:
        return f"{', '.join(self._batched.shapes)} -> {', '.join(map(str, self._batched.outputs))}"


def _require_real(name: str, tensor: object) -> None:
    if not isinstance(tensor, torch.Tensor):
        raise ModelError(f"The Layer takes a tensor for {name!r}, not {type(tensor).__name__}. Use torch.as_tensor.")
    if tensor.is_complex() or tensor.layout != torch.strided:
        raise ModelError(f"The tensor for {name!r} must be dense and real, but is {tensor.layout}, {tensor.dtype}.")


def _numbers(tensor: torch.Tensor) -> Array:
    """In the same dtype if NumPy has it, since a bound is held only as closely as its dtype states it."""
    dtype = torch.float32 if tensor.dtype == torch.bfloat16 else tensor.dtype
    return tensor.detach().to("cpu", dtype).numpy()


class _Context(torch.autograd.function.FunctionCtx):
    """What `forward` leaves for `backward`."""

    solved: Solved
    names: list[str]
    needs_input_grad: tuple[bool, ...]
    saved_tensors: tuple[torch.Tensor, ...]


class _Solve(torch.autograd.Function):
    """Every tensor in and out has a batch axis."""

    @staticmethod
    def forward(context: _Context, batched: Batched, size: int | None, *tensors: torch.Tensor) -> tuple:
        context.solved = batched.solve([_numbers(tensor) for tensor in tensors], size)
        context.names = list(batched.shapes)
        context.save_for_backward(*tensors)
        context.set_materialize_grads(False)
        floats = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
        dtype = reduce(torch.promote_types, floats or [torch.get_default_dtype()])
        return tuple(torch.from_numpy(result).to(tensors[0].device, dtype) for result in context.solved.results)

    @staticmethod
    def backward(context: _Context, *cotangents: torch.Tensor | None) -> tuple:  # type: ignore[override]
        given = [each for each in cotangents if each is not None]
        return None, None, *_Gradients.apply(context, cotangents, *context.saved_tensors, *given)


class _Gradients(torch.autograd.Function):
    """The backward pass. It stands in the graph with all that it depends on, so that no second derivative reads 0."""

    @staticmethod
    def forward(
        _: object, context: _Context, cotangents: Sequence[torch.Tensor | None], *tensors: torch.Tensor
    ) -> tuple:
        wanted = [name for name, needs in zip(context.names, context.needs_input_grad[2:], strict=True) if needs]
        arrays = [None if each is None else each.detach().to("cpu", torch.float64).numpy() for each in cotangents]
        found = context.solved.gradients(wanted, arrays)
        pairs = zip(context.names, tensors, strict=False)
        return tuple(torch.from_numpy(found[name]).to(tensor) if name in found else None for name, tensor in pairs)

    @staticmethod
    def backward(*_: object) -> NoReturn:
        raise ModelError("A Layer has first derivatives only, so its gradient cannot be differentiated again.")
