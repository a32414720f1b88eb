"""A circuit as an operation of PyTorch's autograd."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import torch

from cirq_fsimgrad.bridges.array_function import FIRST_DERIVATIVES_ONLY, ArrayFunction


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TorchFunction:
    """The function that `torch_function` returns."""

    function: ArrayFunction

    def __call__(self, *pieces: Any) -> torch.Tensor:
        if torch.compiler.is_compiling():  # It would trace into Cirq, and rewrite its NumPy calls.
            return torch.compiler.disable(self._call)(*pieces)
        return self._call(*pieces)

    def _call(self, *pieces: Any) -> torch.Tensor:
        tensors = [_as_tensor(piece) for piece in pieces]
        batch = self.function.batch_shape([tuple(tensor.shape) for tensor in tensors])
        dtype = functools.reduce(torch.promote_types, (tensor.dtype for tensor in tensors))
        if dtype.is_complex:
            raise TypeError(f"Symbols take real values, but these are {dtype}. Pass x.real.")
        if not dtype.is_floating_point:
            dtype = torch.get_default_dtype()
        if any(map(_has_tangent, tensors)):  # PyTorch would ask for `jvp` only after the shots.
            _refuse()
        return _Values.apply(self.function, *(t.to(dtype).expand(*batch, -1) for t in tensors))


def _refuse(*_: Any) -> NoReturn:
    raise NotImplementedError(
        FIRST_DERIVATIVES_ONLY.format("backward(), torch.autograd.grad or torch.func.jacrev")
    )


class _Values(torch.autograd.Function):
    """The pieces stay apart up to here, so that autograd says which of them need a gradient."""

    @staticmethod
    def forward(function: ArrayFunction, *pieces: torch.Tensor) -> torch.Tensor:
        points = torch.cat(pieces, dim=-1)
        return _like(points, function.values(_to_numpy(points)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: torch.Tensor) -> None:
        ctx.function, *pieces = inputs
        ctx.known = {}
        ctx.save_for_backward(*pieces)

    @staticmethod
    def backward(ctx: Any, weights: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        pieces, needed = ctx.saved_tensors, ctx.needs_input_grad[1:]
        widths = [piece.shape[-1] for piece in pieces]
        product = functools.partial(
            ctx.function.weighted_gradient, wanted=np.repeat(needed, widths), known=ctx.known
        )
        gradient = _WeightedGradient.apply(product, torch.cat(pieces, dim=-1), weights)
        parts = zip(gradient.split(widths, dim=-1), needed, strict=True)
        return None, *(part if is_needed else None for part, is_needed in parts)

    @staticmethod
    def vmap(
        info: Any, axes: tuple[int | None, ...], function: ArrayFunction, *pieces: torch.Tensor
    ) -> tuple[torch.Tensor, int]:
        return TorchFunction(function)(*map(_mapped_axis_first, pieces, axes[1:])), 0

    jvp = staticmethod(_refuse)


class _WeightedGradient(torch.autograd.Function):
    """An operation of its own, so that differentiating it is an error and never a silent zero."""

    @staticmethod
    def forward(
        product: Callable[[np.ndarray, np.ndarray], np.ndarray],
        points: torch.Tensor,
        weights: torch.Tensor,
    ) -> torch.Tensor:
        try:
            arrays = _to_numpy(points), _to_numpy(weights)
        except RuntimeError as error:
            raise NotImplementedError(
                "The incoming gradient cannot be read, as happens under vectorize=True and "
                "is_grads_batched=True. Leave those out, or use torch.func.jacrev."
            ) from error
        return _like(points, product(*arrays))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: torch.Tensor) -> None:
        """There is nothing to save."""

    @staticmethod
    def vmap(
        info: Any, axes: tuple[int | None, ...], product: Any, *tensors: torch.Tensor
    ) -> tuple[torch.Tensor, int]:
        return _WeightedGradient.apply(product, *map(_mapped_axis_first, tensors, axes[1:])), 0

    backward = jvp = staticmethod(_refuse)


def _as_tensor(piece: Any) -> torch.Tensor:
    """An array is copied, because autograd would not notice a later change to it."""
    if isinstance(piece, torch.Tensor):
        return piece
    if isinstance(piece, np.ndarray):
        return torch.from_numpy(piece.copy())
    raise TypeError(
        f"The values of the symbols must be a tensor or an array, not a {type(piece).__name__}. "
        "Use torch.tensor for numbers, and torch.stack for tensors, which keeps their gradients."
    )


def _has_tangent(tensor: torch.Tensor) -> bool:
    try:
        return torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None
    except RuntimeError:  # Under vmap it cannot be asked, and `_Values.vmap` asks again.
        return False


def _mapped_axis_first(tensor: torch.Tensor, axis: int | None) -> torch.Tensor:
    return tensor.unsqueeze(0) if axis is None else tensor.movedim(axis, 0)


def _to_numpy(tensor: torch.Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy(force=True)


def _like(tensor: torch.Tensor, array: np.ndarray) -> torch.Tensor:
    return torch.tensor(array, dtype=tensor.dtype, device=tensor.device)
