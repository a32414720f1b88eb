"""The sections of `wide.py` on free fermions.

The circuit is the Néel state and then brick layers of fSim(θ, 0), with one θ a gate. The observable
is the Heisenberg chain.
"""

import itertools
import time
import tracemalloc

import cirq
import numpy as np
import sympy
from markdown_table import header, row

import cirq_fsimgrad as fg


def problem(width, layers, *, with_phi=False):
    """The circuit, the observable and the symbols: every θ, and then every φ."""
    line = cirq.LineQubit.range(width)
    bonds = list(itertools.pairwise(line))
    count = sum(len(bonds[k % 2 :: 2]) for k in range(layers))
    thetas, phis = sympy.symbols(f"t:{count}"), sympy.symbols(f"p:{count}") if with_phi else ()
    gates = map(fg.FSimGate, thetas, phis or itertools.repeat(0))
    moments = [[next(gates).on(*bond) for bond in bonds[k % 2 :: 2]] for k in range(layers)]
    terms = [pauli(a) * pauli(b) for a, b in bonds for pauli in (cirq.X, cirq.Y, cirq.Z)]
    circuit = cirq.Circuit.from_moments(cirq.X.on_each(line[::2]), *moments)
    return circuit, cirq.PauliSum.from_pauli_strings(terms), thetas + phis


def ours(width, layers, *, with_phi=False):
    """The value and gradient as a function of every θ, and how many those are."""
    circuit, chain, symbols = problem(width, layers, with_phi=with_phi)
    function = fg.value_and_gradient(fg.GradientSampler(progress=False), circuit, chain, symbols)
    if with_phi:
        return lambda x: function(np.append(x, np.zeros(len(x)))), len(symbols) // 2
    return function, len(symbols)


def seconds(function, *args, **kwargs):
    start = time.process_time()
    function(*args, **kwargs)
    return time.process_time() - start


def peak_mib(function, *args):
    tracemalloc.start()
    function(*args)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def against_rivals():
    import wide_fermions_rivals as rivals

    ours(20, 20, with_phi=True)[0](np.zeros(190))  # Loads Numba.
    header(
        "Free fermions: one value and gradient",
        "qubits × layers",
        "side",
        "warm, ms",
        "times ours",
        "first call, s",
        "difference",
    )
    rng = np.random.default_rng(0)
    for size in (50, 100):
        function, count = ours(size, size)
        sides = {
            "ours": function,
            "ours, with every ∂/∂φ": ours(size, size, with_phi=True)[0],
            "hand-written JAX": rivals.plain_jax(size, size),
            "TensorCircuit-NG": rivals.tensorcircuit(size, size),
        }
        x, warm = rng.uniform(-1, 1, count), {name: [] for name in sides}
        first = {name: seconds(side, x) for name, side in sides.items()}
        found = {name: np.append(*side(x))[: 1 + count] for name, side in sides.items()}
        for _, (name, side) in itertools.product(range(5), sides.items()):
            calls = 1 if name == "TensorCircuit-NG" else 7
            warm[name] += [seconds(side, each) for each in rng.uniform(-1, 1, (calls, count))]
        for name, times in warm.items():
            if not (difference := np.abs(found[name] - found["ours"]).max()) < 1e-10:
                raise SystemExit(f"{name} differs by {difference} on {size} qubits.")
            median = np.median(times)
            ratio = median / np.median(warm["ours"])
            row(f"{size} × {size}", name, 1e3 * median, ratio, first[name], f"{difference:.0e}")


def scaling():
    ours(20, 20)[0](np.zeros(190))  # Loads Numba.
    title = "Free fermions at ten times the width and the depth"
    header(title, "qubits × layers", "symbols", "first call, s", "warm, ms", "MiB")
    for width, layers in ((50, 50), (500, 50), (50, 500)):
        function, count = ours(width, layers)
        points = np.random.default_rng(0).uniform(-1, 1, (4, count))
        first, *warm = (seconds(function, x) for x in points[:3])
        memory = peak_mib(function, points[3])
        row(f"{width} × {layers}", f"{count:,}", first, f"{1e3 * min(warm):,.1f}", memory)


def other_questions():
    circuit, chain, symbols = problem(50, 50)
    params = dict(zip(symbols, np.random.default_rng(0).uniform(-1, 1, 1225), strict=True))
    sampler = fg.GradientSampler(progress=False, seed=0)
    sampler.gradient(circuit, chain, params)
    header("Free fermions on 50 qubits × 50 layers, with 1,225 symbols", "call", "s")
    row("Hessian", seconds(sampler.hessian, circuit, chain, params))
    row("metric", seconds(sampler.metric, circuit, params))
    shots = seconds(sampler.gradient, circuit, chain, params, wrt=[], shots=3000)
    row("the value from 3,000 shots", shots)
