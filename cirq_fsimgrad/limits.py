"""The largest input that is accepted. Past a limit, a call is refused before memory is taken."""

MAX_OPERATIONS = 1_000_000
"""The operations of one circuit, with its subcircuits repeated and its gates decomposed."""

MAX_POINTS = 1_000_000
"""The entries of one batch."""

MAX_SHOTS = 10**15
"""The shots of one call."""

MAX_NOISE_SCALE = 99
"""The factor by which folding multiplies a circuit's noise."""

MAX_CIRCUITS = 2_000_000
"""The shifted circuits of one call."""

MAX_MATRIX_SYMBOLS = 3_000
"""The rows of a Hessian or a metric."""

MAX_LISTED_SHOTS = 10**10
"""The shots of one call on a sampler or a processor, which returns every one of them."""

MAX_COPIES = 256
"""The most times that twirls and interleaved rounds together may run each circuit."""
