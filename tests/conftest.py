import gc

import google.auth
import hypothesis
import matplotlib
import pytest

from cirq_fsimgrad.simulators.kernels import choose_kernels, load_kernels

matplotlib.use("Agg")
hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[hypothesis.HealthCheck.too_slow],
)
hypothesis.settings.load_profile("seeded")


def pytest_collection_finish():
    """Spares the garbage collector the imported libraries. It took a sixth of the tests' time."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True, scope="session")
def no_default_credentials():
    """Looking up default credentials reaches outside the machine, so no test may do it."""

    def refuse(*args, **kwargs):
        raise AssertionError("A test reached google.auth.default.")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(google.auth, "default", refuse)
        yield


@pytest.fixture(params=["numpy", "numba"], scope="module")
def kernels(request):
    """Runs a module once with each of the built-in simulator's sets of kernels."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CIRQ_FSIMGRAD_KERNELS", request.param)
        yield load_kernels(choose_kernels(3))
