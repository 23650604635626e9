"""Tools that keep data-dependent code differentiable, traceable and lean."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ParamSpec

import torch
from torch import Tensor

__all__ = ["maybe", "partials", "recomputed", "saturated", "traceable"]

P = ParamSpec("P")


def maybe(mask: Tensor) -> bool:
    """Whether the branch for `mask` must run. A trace has to record every branch."""
    return torch.jit.is_tracing() or bool(mask.any())


def partials(
    function: Callable[..., Tensor],
    inputs: Sequence[Tensor],
    needed: Sequence[bool],
    grad: Tensor,
) -> list[Tensor | None]:
    """Pull `grad` back through `function`, from inside a backward pass.

    The inputs count as independent even if one was computed from another, and the result
    is differentiable if the pass that called is.
    """
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        aliases = [
            x.view_as(x) if create_graph and x.requires_grad else x.detach().requires_grad_(need)
            for x, need in zip(inputs, needed, strict=True)
        ]
        output = function(*aliases)
    return _pull(output, aliases, needed, grad)


def _pull(
    output: Tensor, inputs: Sequence[Tensor], needed: Sequence[bool], grad: Tensor
) -> list[Tensor | None]:
    wanted = [x for x, need in zip(inputs, needed, strict=True) if need]
    if not (wanted and output.requires_grad):
        return [None] * len(inputs)
    found = iter(
        torch.autograd.grad(
            output,
            wanted,
            grad,
            retain_graph=True,
            create_graph=torch.is_grad_enabled(),
            allow_unused=True,
        )
    )
    return [next(found) if need else None for need in needed]


@contextmanager
def _untraced() -> Iterator[None]:
    state = torch._C._get_tracing_state()
    torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        torch._C._set_tracing_state(state)  # type: ignore[attr-defined]


class _Opaque(torch.autograd.Function):
    """One graph node that stands for a whole Python function."""

    @staticmethod
    def forward(ctx: Any, function: Callable[..., Tensor], keep: bool, *inputs: Tensor) -> Tensor:
        ctx.function, ctx.graph = function, None
        ctx.save_for_backward(*inputs)
        with _untraced(), torch.set_grad_enabled(keep):
            leaves = [x.detach().requires_grad_(keep and x.requires_grad) for x in inputs]
            output = function(*leaves)
            if keep:
                ctx.graph = output, leaves
            result = output.detach()
        return result.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[2:]
        if ctx.graph is None or torch.is_grad_enabled():
            return None, None, *partials(ctx.function, ctx.saved_tensors, needed, grad)
        output, leaves = ctx.graph
        return None, None, *_pull(output, leaves, needed, grad)


def recomputed(function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """Call `function` without keeping its intermediates; the backward pass runs it again."""
    return _Opaque.apply(function, False, *inputs)


def traceable(function: Callable[P, Tensor]) -> Callable[P, Tensor]:
    """Let `torch.jit.trace` record a call to `function` instead of freezing its loops.

    Tensors may be arguments, or be nested in tuples and named tuples.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> Tensor:
        if not torch.jit.is_tracing():
            return function(*args, **kwargs)
        tensors: list[Tensor] = []
        rebuild = _flatten((args, tuple(kwargs.items())), tensors)

        def call(*inputs: Tensor) -> Tensor:
            positional, named = rebuild(iter(inputs))
            return function(*positional, **dict(named))

        return _Opaque.apply(call, True, *tensors)

    return wrapper


def _flatten(tree: Any, tensors: list[Tensor]) -> Callable[[Iterator[Tensor]], Any]:
    if isinstance(tree, Tensor):
        tensors.append(tree)
        return next
    if isinstance(tree, tuple):
        parts = [_flatten(part, tensors) for part in tree]
        make = getattr(type(tree), "_make", tuple)
        return lambda inputs: make([part(inputs) for part in parts])
    return lambda inputs: tree


class _Saturated(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        return x.view_as(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        limit = torch.finfo(grad.dtype).max * 2.0**-16
        return grad.clamp(-limit, limit)


def saturated(x: Tensor) -> Tensor:
    """The identity, with a gradient that stops just short of overflow.

    The derivative in a structural zero can exceed any float. The chain rule then multiplies
    it by zero, which must give 0 and not NaN.
    """
    return _Saturated.apply(x) if x.requires_grad else x
