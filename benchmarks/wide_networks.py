"""The sections of `wide.py` on tensor networks.

A time is CPU time through `value_and_gradient`, with new angles at each call, and a warm one is the
median of calls for which the sides take turns. Memory is the peak that NumPy and Python allocate.
The section `willow` needs the `bench` extra, and stops if TensorCircuit-NG's gradient differs.
"""

import time
import tracemalloc
from typing import NamedTuple

import cirq
import cirq_google
import numpy as np
import sympy
from markdown_table import header, row

import cirq_fsimgrad as fg
from cirq_fsimgrad.simulators.networks import paths


class Lattice(NamedTuple):
    """The Néel state, and then layers of fSim gates, each with its own θ and φ."""

    qubits: list
    ones: list
    layers: list

    @property
    def pairs(self) -> list:
        return [pair for layer in self.layers for pair in layer]

    def cone_of(self, qubit) -> "Lattice":
        reached, layers = {qubit}, []
        for layer in reversed(self.layers):
            layers.insert(0, [pair for pair in layer if reached & set(pair)])
            reached = reached.union(*layers[0])
        return Lattice(sorted(reached), sorted(reached & set(self.ones)), layers)


def willow_lattice(layers: int) -> tuple[Lattice, cirq.Qid]:
    """Willow and its middle qubit. A cycle of four layers uses every coupler once."""
    device = cirq_google.engine.create_device_from_processor_id("willow_pink")
    cells = sorted(device.metadata.qubit_set)
    cycle = [
        [(q, q + step) for q in cells if q + step in cells and (q.row, q.col)[step[1]] % 2 == odd]
        for step in ((0, 1), (1, 0))
        for odd in (0, 1)
    ]
    middle = np.mean([complex(q) for q in cells])
    ones = [q for q in cells if (q.row + q.col) % 2]
    lattice = Lattice(cells, ones, [cycle[k % 4] for k in range(layers)])
    return lattice, min(cells, key=lambda q: abs(complex(q) - middle))


def chain(width: int, layers: int) -> Lattice:
    line = cirq.LineQubit.range(width)
    bricks = [[*zip(line[k % 2 :: 2], line[k % 2 + 1 :: 2], strict=False)] for k in range(layers)]
    return Lattice(line, line[::2], bricks)


def ours(lattice: Lattice, read: list, noise: float = 0):
    """The sum of Z on some qubits, with two-qubit depolarising after each gate."""
    symbols = sympy.symbols(f"x:{2 * len(lattice.pairs)}")
    gates = map(fg.FSimGate, symbols[::2], symbols[1::2])
    moments = [cirq.X.on_each(lattice.ones)]
    for layer in lattice.layers:
        moments.append([next(gates).on(*pair) for pair in layer])
        if noise:
            moments.append(cirq.depolarize(noise, 2).on_each(layer))
    circuit, sampler = cirq.Circuit.from_moments(*moments), fg.GradientSampler(progress=False)
    return fg.value_and_gradient(sampler, circuit, sum(map(cirq.Z, read)), symbols)


def tensorcircuit(lattice: Lattice, read: cirq.Qid):
    """Its quickest form: only the light cone, under jit, on a well-searched path."""
    import cotengra
    import jax
    import jax.numpy as jnp
    import tensorcircuit as tc

    jax.config.update("jax_enable_x64", True)
    tc.set_backend("jax")
    tc.set_dtype("complex128")

    def search(inputs, output, sizes, **_):
        greedy = cotengra.RandomGreedyOptimizer(32, seed=0, parallel=False)
        tree = greedy.search([tuple(each) for each in inputs], tuple(output), sizes)
        return tree.simulated_anneal(tsteps=10, numiter=10, seed=0).get_path()

    tc.set_contractor("custom", optimizer=search, preprocessing=True)
    cone = lattice.cone_of(read)
    numbered = [(k, pair) for k, layer in enumerate(lattice.layers) for pair in layer]
    kept = np.array([i for i, (k, pair) in enumerate(numbered) if pair in cone.layers[k]])
    parts = np.zeros((4, 4, 4))
    parts[0, 0, 0] = parts[1, 1, 1] = parts[1, 2, 2] = parts[3, 3, 3] = 1
    parts[2, 1, 2] = parts[2, 2, 1] = 1

    def value(x):
        theta, phi = x[2 * kept], x[2 * kept + 1]
        entries = [jnp.ones_like(theta), jnp.cos(theta), -1j * jnp.sin(theta), jnp.exp(-1j * phi)]
        unitaries = jnp.einsum("ak,aij->kij", jnp.stack(entries), parts)
        circuit, place = tc.Circuit(len(cone.qubits)), cone.qubits.index
        for qubit in cone.ones:
            circuit.x(place(qubit))
        for k, pair in enumerate(cone.pairs):
            circuit.any(*map(place, pair), unitary=unitaries[k])
        return circuit.expectation_ps(z=[place(read)], reuse=False).real

    jitted = jax.jit(jax.value_and_grad(value))
    return lambda x: tuple(map(np.asarray, jitted(x)))


def timed(function, *args):
    start = time.process_time()
    return function(*args), time.process_time() - start


def forget_paths() -> None:
    for cached in (paths._simplified, paths._searched, paths._contraction):
        cached.cache_clear()


def measure(lattice: Lattice, read: list, noise: float = 0) -> tuple[float, float, float]:
    """Seconds for the first call and for a warm one, and a warm one's peak memory in MiB."""
    forget_paths()
    function = ours(lattice, read, noise)
    points = np.random.default_rng(0).uniform(-1, 1, (4, 2 * len(lattice.pairs)))
    first, *warm = (timed(function, x)[1] for x in points[:3])
    tracemalloc.start()
    function(points[3])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return first, min(warm), peak / 2**20


def against_tensorcircuit() -> None:
    lattice, middle = willow_lattice(8)
    points = np.random.default_rng(0).uniform(-1, 1, (16, 2 * len(lattice.pairs)))
    sides = ours(lattice, [middle]), tensorcircuit(lattice, middle)
    times = []
    for x in points:
        (mine, our_time), (theirs, their_time) = (timed(side, x) for side in sides)
        np.testing.assert_allclose(np.append(*mine), np.append(*theirs), rtol=0, atol=1e-11)
        times.append((our_time, their_time))
    header("Two cycles on all of Willow, one Z", "call", "ours, s", "TensorCircuit-NG, s", "ratio")
    for name, (mine, theirs) in (("first", times[0]), ("warm", np.median(times[1:], axis=0))):
        row(name, mine, theirs, theirs / mine)


def willow() -> None:
    against_tensorcircuit()
    lattice, middle = willow_lattice(8)
    header("Two cycles on all of Willow", "terms", "noise", "first call, s", "warm, s", "MiB")
    for read, noise in (([middle], 0.005), (lattice.qubits, 0), (lattice.qubits, 0.005)):
        row(len(read), "yes" if noise else "no", *measure(lattice, read, noise))


def scaling() -> None:
    header("Ten times the width and the depth", "work", "first call, s", "warm, s", "MiB")
    for lattice in (chain(12, 4), chain(120, 4)):
        name = f"every Z, noisy, {len(lattice.qubits)} × 4"
        row(name, *measure(lattice, lattice.qubits, 0.005))
    for width, layers, noise in ((8, 8, 0.005), (8, 80, 0.005), (50, 12, 0), (50, 120, 0)):
        lattice = chain(width, layers)
        name = f"one Z, {'noisy, ' if noise else ''}{width} × {layers}"
        start = time.process_time()
        try:
            row(name, *measure(lattice, [lattice.qubits[width // 2]], noise))
        except ValueError:
            row(name, time.process_time() - start, "refused", "")
