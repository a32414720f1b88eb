"""Whatever goes wrong with Numba, the answer is right and the user is told once."""

import importlib
import sys

import numba
import numpy as np
import pytest

import cirq_fsimgrad as fg
from cirq_fsimgrad.simulators import kernels
from cirq_fsimgrad.simulators.kernels import fallback, numba_kernels, numba_packed
from tests import reference
from tests.simulators.test_simulator import PARAMS, workload


@pytest.fixture(autouse=True)
def fresh_status(monkeypatch):
    monkeypatch.setenv("CIRQ_FSIMGRAD_KERNELS", "numba")
    for name, value in vars(fallback.NumbaStatus()).items():
        monkeypatch.setattr(fallback.NUMBA, name, value)


@pytest.fixture
def add_one(tmp_path, monkeypatch):
    """Makes a small kernel anew, as a new process would, and checks two calls of it."""
    (tmp_path / "small_kernel.py").write_text("def add_one(x):\n    x[0] += 1\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    function = importlib.import_module("small_kernel").add_one

    def check(njit=numba.njit):
        kernel, x = fallback.CachedKernel(function, njit), np.zeros(1)
        kernel(x)
        kernel(x)
        assert x[0] == 2 and not fallback.NUMBA.has_failed

    yield check
    del sys.modules["small_kernel"]


def test_with_nowhere_to_cache_it_compiles_anyway(add_one, caplog):
    def njit(cache):
        if cache:
            raise RuntimeError("no locator available")
        return numba.njit

    add_one(njit)
    add_one(njit)
    (said,) = caplog.messages
    assert "no locator available" in said and "NUMBA_CACHE_DIR" in said


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_passed_over_and_then_mended(add_one, suffix, tmp_path, caplog):
    add_one()
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:40])
    add_one()
    fallback.NUMBA.__init__()
    add_one()
    (said,) = caplog.messages
    assert "could not use its cache" in said


def assert_right_in_every_way():
    circuit, observable = workload(4)
    expected = reference.gradient(circuit, observable, PARAMS)
    for method in ("auto", "csa"):
        found = fg.GradientSampler(method=method).gradient(circuit, observable, PARAMS)
        assert found.gradient == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("first", ["gradient", "shifts", "metric"])
def test_kernels_that_do_not_compile_give_way_to_numpy(first, monkeypatch, caplog):
    def refuse(*arguments):
        raise numba.TypingError("This version cannot.")

    problem = workload(4)
    calls = {
        "gradient": lambda: fg.GradientSampler().gradient(*problem, PARAMS).value,
        "shifts": lambda: fg.GradientSampler(method="csa").gradient(*problem, PARAMS).value,
        "metric": lambda: fg.GradientSampler().metric(problem[0], PARAMS).matrix,
    }
    expected = calls[first]()
    every = [
        each for each in vars(numba_kernels).values() if isinstance(each, fallback.CachedKernel)
    ]
    for kernel in (numba_packed.run_packed, *every):
        monkeypatch.setattr(kernel, "_cached", refuse)
        monkeypatch.setattr(kernel, "_uncached", refuse)
    assert calls[first]() == pytest.approx(expected, abs=1e-12)
    assert_right_in_every_way()
    (said,) = caplog.messages
    assert "This version cannot" in said and "uses NumPy" in said


def test_numba_that_does_not_import_gives_way_to_numpy(monkeypatch, caplog):
    imported = kernels._imported

    def refuse(name):
        if name == "numba":
            raise OSError("libllvmlite is missing.")
        return imported(name)

    monkeypatch.setattr(kernels, "_imported", refuse)
    assert_right_in_every_way()
    (said,) = caplog.messages
    assert "could not be imported (OSError: libllvmlite is missing.)" in said
