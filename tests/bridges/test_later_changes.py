import cirq
import numpy as np
import pytest
import sympy
import torch

import cirq_fsimgrad as fg

a, s = cirq.LineQubit(0), sympy.Symbol("s")


@pytest.mark.parametrize("listed", [False, True])
def test_a_change_between_the_passes_is_not_seen(listed):
    circuit, energy = cirq.Circuit(cirq.ry(s).on(a)), cirq.PauliSum.wrap(cirq.Z(a))
    f = fg.torch_function(fg.GradientSampler(), circuit, [energy] if listed else energy, [s])
    x = torch.tensor([0.3], dtype=torch.float64, requires_grad=True)
    y = f(x)
    energy *= 5
    circuit.append(cirq.H(a))
    y.sum().backward()
    assert x.grad.item() == pytest.approx(-np.sin(0.3))
