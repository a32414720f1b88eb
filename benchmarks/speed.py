"""Local gradients beside PennyLane Lightning's: `python benchmarks/speed.py [section ...]`.

It checks that the gradients agree, and prints Markdown tables. Every time is the median of
alternating warm runs, in double precision, with no limit on either side's threads.
"""

import compileall
import dataclasses
import functools
import os
import pathlib
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable

import cirq
import numpy as np
import pennylane as qml
import qsimcirq
from markdown_table import header, row
from speed_workloads import Workload, fsim_chain, lithium_hydride, mixed_chain, random_terms

import cirq_fsimgrad as fg


def ours(work: Workload, inner=None, method="auto", **options) -> Callable[[], np.ndarray]:
    sampler = fg.GradientSampler(inner, method=method, seed=0)
    call = functools.partial(sampler.gradient, work.circuit, work.hamiltonian, work.params)
    return lambda: np.array(list(call(**options).gradient.values()))


def lightning_node(work: Workload, method: str) -> qml.QNode:
    def word(term):
        return qml.pauli.PauliWord({q.x: str(p) for q, p in term.items()}).operation(wire_order=[0])

    terms = list(work.hamiltonian)
    hamiltonian = qml.Hamiltonian([t.coefficient.real for t in terms], list(map(word, terms)))
    device = qml.device("lightning.qubit", wires=len(work.circuit.all_qubits()))

    @qml.qnode(device, diff_method=method)
    def energy(x):
        work.ansatz(qml, x)
        return qml.expval(hamiltonian)

    return energy


def lightning(work: Workload, method: str) -> Callable[[], np.ndarray]:
    x = qml.numpy.array(work.x, requires_grad=True)
    return functools.partial(qml.grad(lightning_node(work, method)), x)


def lightning_device(work: Workload) -> Callable[[], object]:
    """Lightning's adjoint on a ready-made tape, without the QNode and autograd around it."""
    node = lightning_node(work, "adjoint")
    x = qml.numpy.array(work.x, requires_grad=True)
    (tape,), _ = qml.workflow.construct_batch(node, level="device")(x)
    trainable = tape.trainable_params
    (tape,), _ = qml.transforms.convert_to_numpy_parameters(tape)
    tape.trainable_params = trainable
    return functools.partial(node.device.execute_and_compute_derivatives, tape)


def race(*runners: Callable, seconds: float = 3) -> tuple[list[float], list]:
    """The median time of each runner, and what each returns."""
    results = [run() for run in runners]
    rounds: list[list[float]] = []
    while len(rounds) < 3 or np.sum(rounds) < seconds:
        rounds.append([timed(run) for run in runners])
    return np.median(rounds, axis=0).tolist(), results


def timed(run: Callable) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def peak_bytes(run: Callable) -> int:
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def with_numpy(run: Callable) -> Callable:
    def forced():
        os.environ["CIRQ_FSIMGRAD_KERNELS"] = "numpy"
        try:
            return run()
        finally:
            del os.environ["CIRQ_FSIMGRAD_KERNELS"]

    return forced


def difference(expected: np.ndarray, *found: np.ndarray) -> str:
    largest = np.abs(np.array(found) - expected).max()
    if not largest < 1e-9:
        sys.exit(f"The gradients differ from PennyLane's by {largest}.")
    return f"{largest:.0e}"


def adjoint() -> None:
    header(
        "Adjoint method, seconds",
        "workload",
        "ours",
        "Lightning",
        "ratio",
        "ratio to its bare device",
        "ratio without Numba",
        "difference",
    )
    fsim = [fsim_chain(12, 8), fsim_chain(16, 8), fsim_chain(20, 4)]
    mixed = [mixed_chain(12, 8), mixed_chain(16, 8), mixed_chain(20, 4)]
    for work in [*fsim, *mixed, lithium_hydride(all_doubles=False)]:
        runners = (
            ours(work),
            with_numpy(ours(work)),
            lightning(work, "adjoint"),
            lightning_device(work),
        )
        (mine, plain, theirs, bare), found = race(*runners)
        row(
            work.name,
            mine,
            theirs,
            theirs / mine,
            bare / mine,
            theirs / plain,
            difference(found[2], *found[:2]),
        )
    work = lithium_hydride(all_doubles=True)
    row(work.name, race(ours(work))[0][0], *["–"] * 5)


def shifts() -> None:
    header(
        "Shifted circuits, seconds",
        "workload",
        "ours",
        "Lightning",
        "ratio",
        "ratio without Numba",
        "ours, 10⁶ shots",
        "difference",
    )
    for work in (
        fsim_chain(12, 8),
        fsim_chain(16, 8),
        mixed_chain(12, 8),
        lithium_hydride(all_doubles=False),
    ):
        exact = ours(work, method="optimal")
        runners = (
            exact,
            with_numpy(exact),
            lightning(work, "parameter-shift"),
            ours(work, shots=10**6),
        )
        (mine, plain, theirs, sampled), found = race(*runners)
        row(
            work.name,
            mine,
            theirs,
            theirs / mine,
            theirs / plain,
            sampled,
            difference(found[2], *found[:2]),
        )


def scaling() -> None:
    header("Ten times the shifted circuits' work, 16 qubits", "what grows", "seconds", "peak, MiB")
    small = fsim_chain(16, 4)
    few, many = (dataclasses.replace(small, hamiltonian=random_terms(16, n)) for n in (45, 450))
    for what, works in (
        ("30 → 300 gates", (small, fsim_chain(16, 40))),
        ("45 → 450 terms", (few, many)),
    ):
        runners = [ours(work, method="csa") for work in works]
        (before, after), _ = race(*runners)
        memory = " → ".join(f"{peak_bytes(run) / 2**20:.1f}" for run in runners)
        row(what, f"{before:.2g} → {after:.2g} ({after / before:.1f}×)", memory)


def wrapped() -> None:
    header(
        "Other simulators, seconds",
        "simulator",
        "workload",
        "mode",
        "wrapped",
        "bare loop",
        "ratio",
    )
    noise = cirq.depolarize(0.01)
    for name, inner, work, shots in [
        ("qsim", qsimcirq.QSimSimulator(), fsim_chain(12, 8), None),
        ("qsim", qsimcirq.QSimSimulator(), fsim_chain(16, 4), None),
        ("qsim", qsimcirq.QSimSimulator(), fsim_chain(12, 4), 10**5),
        ("qsim", qsimcirq.QSimSimulator(), fsim_chain(4, 2), 10**5),
        ("qsim, noisy", qsimcirq.QSimSimulator(noise=noise), fsim_chain(6, 4), 10**4),
        ("density matrix", cirq.DensityMatrixSimulator(), fsim_chain(6, 4), None),
        ("density matrix", cirq.DensityMatrixSimulator(), fsim_chain(4, 2), 10**5),
        ("density matrix, noisy", cirq.DensityMatrixSimulator(noise=noise), fsim_chain(6, 4), None),
        (
            "density matrix, noisy",
            cirq.DensityMatrixSimulator(noise=noise),
            fsim_chain(6, 4),
            10**5,
        ),
    ]:
        plan = fg.GradientSampler(inner).plan(
            work.circuit, work.hamiltonian, work.params, shots=shots
        )
        loop = functools.partial(
            bare_loop, inner, plan.circuits(), plan.repetitions, work.hamiltonian
        )
        (mine, bare), _ = race(ours(work, inner, shots=shots), loop, seconds=8)
        row(name, work.name, f"{shots:,} shots" if shots else "exact", mine, bare, mine / bare)


def bare_loop(simulator, circuits, repetitions, hamiltonian) -> list:
    """The plan's circuits, built beforehand, and no work on the results."""
    if repetitions:
        return [simulator.run(c, repetitions=n) for c, n in zip(circuits, repetitions, strict=True)]
    return [simulator.simulate_expectation_values(circuit, hamiltonian) for circuit in circuits]


FIRST_CALL = """
import time
times = [time.perf_counter()]
import cirq
times.append(time.perf_counter())
import cirq_fsimgrad as fg
times.append(time.perf_counter())
from speed_workloads import fsim_chain
work = fsim_chain(12, 8)
times.append(time.perf_counter())
fg.GradientSampler(progress=False).gradient(work.circuit, work.hamiltonian, work.params)
print(times[1] - times[0], times[2] - times[1], time.perf_counter() - times[3])
"""


def start() -> None:
    header(
        "A new process, seconds",
        "kernels",
        "import cirq",
        "then this package",
        "first gradient, 12 qubits",
    )
    compileall.compile_dir(pathlib.Path(fg.__file__).parent, quiet=1)  # As an installer does.
    with tempfile.TemporaryDirectory() as cache:
        for label, kernels in (
            ("Numba, first use ever", "numba"),
            ("Numba, cached", "numba"),
            ("NumPy", "numpy"),
        ):
            environment = os.environ | {"NUMBA_CACHE_DIR": cache, "CIRQ_FSIMGRAD_KERNELS": kernels}
            here = pathlib.Path(__file__).parent
            printed = subprocess.check_output(
                [sys.executable, "-c", FIRST_CALL], cwd=here, env=environment
            )
            row(label, *map(float, printed.split()))


if __name__ == "__main__":
    sections = {f.__name__: f for f in (adjoint, shifts, scaling, wrapped, start)}
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"Unknown sections {sorted(unknown)}. Choose among {list(sections)}.")
    for section in sys.argv[1:] or sections:
        sections[section]()
