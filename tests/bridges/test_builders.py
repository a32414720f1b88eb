import sys

import pytest

import cirq_fsimgrad as fg
from tests.bridges.problem import CIRCUIT, NAMES, OBSERVABLES
from tests.test_docs import python_blocks


@pytest.mark.parametrize(
    "build, package, more",
    [
        (fg.torch_function, "torch", []),
        (fg.torch_module, "torch", [{}]),
        (fg.jax_function, "jax", []),
    ],
)
def test_a_missing_framework_names_its_extra(build, package, more, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf"cirq-fsimgrad\[{package}\]"):
        build(fg.GradientSampler(), CIRCUIT, OBSERVABLES, NAMES, *more)


@pytest.mark.parametrize("build", [fg.torch_function, fg.jax_function])
@pytest.mark.parametrize(
    "change, error, words",
    [
        ({"symbols": set(NAMES)}, TypeError, "no fixed order"),
        ({"symbols": []}, ValueError, "at least one"),
        ({"symbols": ["x", "x"]}, ValueError, "twice"),
        ({"observable": []}, ValueError, "at least one"),
        ({"circuit": []}, ValueError, "no circuits"),
        ({"circuit": ["H"]}, TypeError, "Circuit"),
        ({"initial_state": 4}, ValueError, "initial_state"),
        ({"circuit": [CIRCUIT] * 2, "initial_state": [0, 2, 3]}, ValueError, "pairs its entries"),
        ({"seconds": 0}, ValueError, "seconds"),
        ({"wrt": ["x"]}, TypeError, "give the others in fixed"),
        ({"second": 1}, TypeError, "unexpected keyword argument 'second'"),
        ({"shots": -1}, ValueError, "shots"),
    ],
)
def test_bad_arguments_are_refused_at_once(build, change, error, words):
    arguments = {"circuit": CIRCUIT, "observable": OBSERVABLES, "symbols": NAMES} | change
    with pytest.raises(error, match=words):
        build(fg.GradientSampler(), **arguments)


def test_the_guide_runs():
    names = {}
    exec("\n".join(python_blocks("docs/frameworks.md")), names)
    assert names["points"].grad.shape == (5, 3) and names["gradient"].shape == (2,)
