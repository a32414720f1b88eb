import cirq
import matplotlib.pyplot as plt
import numpy as np
import pytest
import sympy

import cirq_fsimgrad as fg
from cirq_fsimgrad.tuning.plots import plot_calibration, plot_convergence, plot_gradient

A, B = cirq.GridQubit.rect(1, 2)
CIRCUIT = cirq.Circuit(cirq.H.on_each(A, B), fg.FSimGate(*sympy.symbols("t p")).on(A, B))
PROBLEM = CIRCUIT, cirq.X(A), {"t": 0.3, "p": 0.5}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(container):
    """The x, y and half-height of each point of an errorbar plot."""
    line, _, (bars,) = container
    heights = [(top[1] - bottom[1]) / 2 for bottom, top in bars.get_segments()]
    return np.column_stack([*line.get_data(), heights]).astype(float)


def test_convergence_of_a_sampled_run():
    result = fg.minimize(fg.GradientSampler(seed=1), *PROBLEM, shots=20_000, steps=4)
    _, ax = plt.subplots()
    assert plot_convergence(result, ax=ax, label="run") is ax
    expected = [(step.shots, step.value, step.value_stderr) for step in result.history]
    np.testing.assert_allclose(drawn(ax.containers[0]), expected)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["run"]


def test_convergence_of_an_exact_run():
    result = fg.minimize(fg.GradientSampler(), *PROBLEM, steps=3)
    ax = plot_convergence(result)
    expected = [(n, step.value) for n, step in enumerate(result.history, start=1)]
    np.testing.assert_allclose(np.array(ax.lines[0].get_data(), float).T, expected)
    with pytest.raises(TypeError, match="result of minimize"):
        plot_convergence(result.history)


def test_gradients_are_matched_by_name():
    sampler = fg.GradientSampler(seed=1)
    sampled = sampler.gradient(*PROBLEM, shots=2_000)
    exact = sampler.gradient(CIRCUIT, cirq.X(A), {"p": 0.5, "t": 0.3})
    ax = plot_gradient(sampled, exact)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["t", "p"]
    assert [bar.get_height() for bar in ax.patches] == [exact.gradient[name] for name in "tp"]
    expected = [(i, sampled.gradient[name], sampled.stderr[name]) for i, name in enumerate("tp")]
    np.testing.assert_allclose(drawn(ax.containers[1]), expected)
    with pytest.raises(ValueError, match="second result was sampled"):
        plot_gradient(exact, sampled)
    with pytest.raises(ValueError, match="lacks p"):
        plot_gradient(sampled, sampler.gradient(*PROBLEM, wrt=["t"]))


@pytest.mark.parametrize("angle, offset", [("theta", -20), ("phi", 50)])
def test_the_chip_map_shows_signed_offsets_in_mrad(angle, offset):
    cal = fg.FSimCalibration({(A, B): fg.FSimAngles(-0.02, 0.05 - np.pi)}, gate="cz")
    ax = plot_calibration(cal, angle)
    couplers = ax.collections[-1]
    np.testing.assert_allclose(couplers.get_array(), [offset])
    assert couplers.get_clim() == pytest.approx((-abs(offset), abs(offset)))
    assert [text.get_text() for text in ax.texts] == [str(offset)]


@pytest.mark.parametrize(
    "angle, written",
    [
        ("theta", fg.FSimAngles(np.pi / 4 - 0.02, 0, chi=np.pi)),
        ("gamma", fg.FSimAngles(-np.pi / 4, 0, np.pi, np.pi, np.pi + 0.02)),
    ],
)
def test_the_chip_map_shows_a_gate_alike_however_it_is_written(angle, written):
    ax = plot_calibration(fg.FSimCalibration({(A, B): written}, gate="sqrt_iswap"), angle)
    assert [text.get_text() for text in ax.texts] == ["20"]


def test_what_a_chip_map_refuses():
    with pytest.raises(ValueError, match="'theta', 'phi'"):
        plot_calibration(fg.FSimCalibration.from_processor("rainbow"), "delta")
    line = fg.FSimCalibration({tuple(cirq.LineQubit.range(2)): fg.FSimAngles(0, 3)}, gate="cz")
    with pytest.raises(ValueError, match="GridQubits"):
        plot_calibration(line)
    assert not plt.get_fignums()
