from tests.backends.engine.conftest import make_read_only, server

__all__ = ["make_read_only", "server"]
