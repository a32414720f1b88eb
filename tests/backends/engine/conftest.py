import errno
import os
import pathlib
import stat

import pytest

from tests.backends.engine import problem
from tests.backends.engine.loopback import Loopback


@pytest.fixture
def server():
    loopback = Loopback()
    yield loopback
    loopback.close()


@pytest.fixture(params=[True, False], ids=["stream", "unary"])
def streaming(request):
    return request.param


@pytest.fixture
def engine(server, streaming):
    return server.engine(streaming)


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "journal.jsonl"


@pytest.fixture
def make_read_only(monkeypatch):
    """Takes away a file's write permission, and holds even root to that."""
    real_open = pathlib.Path.open

    def strict_open(path, mode="r", *args, **kwargs):
        if set(mode) & set("wax+") and path.exists() and not path.stat().st_mode & stat.S_IWUSR:
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))
        return real_open(path, mode, *args, **kwargs)

    monkeypatch.setattr(pathlib.Path, "open", strict_open)
    return lambda path: path.chmod(0o444)


@pytest.fixture(scope="session")
def undisturbed():
    """The numbers of the small gradient when nothing goes wrong, and its shots."""
    loopback = Loopback()
    try:
        result = problem.gradient(problem.sampler(loopback.engine()))
    finally:
        loopback.close()
    assert len(loopback.runs) == result.cost.jobs == problem.JOBS
    return problem.numbers(result), loopback.shots


@pytest.fixture
def assert_nothing_lost(server, undisturbed):
    """Checks that each job ran exactly once, and that all their shots are in the estimate."""

    def check(result):
        numbers, shots = undisturbed
        assert (len(server.runs), server.shots) == (problem.JOBS, shots)
        assert problem.numbers(result) == pytest.approx(numbers, rel=1e-12)
        assert server.calls["CancelQuantumJob"] == 0

    return check
