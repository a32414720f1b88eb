"""A circuit as a layer of a PyTorch model. Users' pickles name this module."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence

import torch


class CircuitLayer(torch.nn.Module):
    """The module that `torch_module` returns.

    Attributes:
        input_names: The symbol that each column of the data stands for.
        weight_names: The symbol that each entry of `weight` stands for.
        weight: The parameter to train.
    """

    def __init__(
        self,
        function: Callable[..., torch.Tensor],
        input_names: Sequence[str],
        start: Mapping[str, float],
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        if dtype is not None and not getattr(dtype, "is_floating_point", False):
            raise TypeError(f"dtype must be a real type such as torch.float64, but is {dtype!r}.")
        self._function = function
        self.input_names, self.weight_names = tuple(input_names), tuple(start)
        self.weight = torch.nn.Parameter(torch.tensor(list(start.values()), dtype=dtype))

    def forward(self, inputs: torch.Tensor | None = None) -> torch.Tensor:
        if inputs is None:
            inputs = self.weight.new_zeros(0).detach()
        shape = getattr(inputs, "shape", None)
        if shape is not None and tuple(shape[-1:]) != (len(self.input_names),):
            raise ValueError(
                f"The last axis of the data must have one entry for each of "
                f"{list(self.input_names)}, but the data has shape {tuple(shape)}."
            )
        return self._function(inputs, self.weight)

    def extra_repr(self) -> str:
        return f"inputs={len(self.input_names)}, weights={len(self.weight_names)}"

    def get_extra_state(self) -> torch.Tensor:
        """The names of the weights. They are a tensor, as most tools expect of a `state_dict`."""
        return torch.tensor(list(json.dumps(self.weight_names).encode()), dtype=torch.uint8)

    def set_extra_state(self, state: torch.Tensor) -> None:
        """Refuses weights that were saved for other symbols, or in another order."""
        saved = json.loads(bytes(state.to(torch.uint8).tolist()))
        if saved != list(self.weight_names):
            raise ValueError(
                f"The saved weights are those of {saved}, but this module's are "
                f"{list(self.weight_names)}. Make it again with the saved symbols, in their order."
            )
