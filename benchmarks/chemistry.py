"""The length of compiled excitations, and H₂ on the noisy virtual Willow.

python -m benchmarks.chemistry [lengths] [hydrogen]
"""

import pathlib
import sys
import time

import cirq
import openfermion as of
import sympy

import cirq_fsimgrad as fg
from benchmarks.markdown_table import header, row
from cirq_fsimgrad.backends.engine.duration import circuit_micros

TAU = sympy.Symbol("tau")
KINDS = [
    ("ia", (0,), (1,)),
    ("ia", (0,), (2,)),
    ("iiaa", (0, 0), (1, 1)),
    ("iiaa", (0, 0), (2, 2)),
    ("iiab", (0, 0), (1, 2)),
    ("iiab", (1, 1), (0, 2)),
    ("iiab", (2, 2), (0, 1)),
    ("ijaa", (0, 1), (2, 2)),
    ("ijab", (0, 1), (2, 3)),
]
NATIVE = [("willow_pink", "cz"), ("weber", "sqrt_iswap"), ("weber", "sycamore")]
LINE = [cirq.GridQubit(5, column) for column in range(1, 9)]
"""Both processors have it."""


def compiled(operations, processor, gate, real=False):
    """The shifted circuits, the two-qubit gates, and the microseconds."""
    engine = fg.virtual_engine(processor)
    sampler = fg.GradientSampler.from_engine(engine, processor, gate=gate)
    circuit = cirq.Circuit(operations)
    plan = sampler.plan(circuit, cirq.Z(LINE[0]), {TAU: 0.3}, shots=10**5, assume_real=real)
    native = plan.circuits()[0][:-1]
    gates = sum(len(op.qubits) == 2 for op in native.all_operations())
    micros = circuit_micros(native, engine.get_processor(processor).get_device())
    return plan.cost.shifted_circuits, gates, micros


def lengths():
    columns = "circuits", "CZ", "µs on Willow", "√iSWAP", "SYC", "real: circuits", "real: CZ"
    header("Excitations on a line", "kind", "orbitals", *columns, "first plan, CPU s")
    cases = [(k, f"{o} → {v}", fg.singlet_excitation(LINE, o, v, TAU)) for k, o, v in KINDS]
    cases.append(("`DoubleExcitationGate`", "", of.DoubleExcitationGate(exponent=TAU)(*LINE[:4])))
    for kind, orbitals, operations in cases:
        start = time.process_time()
        circuits, gates, micros = compiled(operations, *NATIVE[0])
        seconds = time.process_time() - start
        others = [compiled(operations, *native)[1] for native in NATIVE[1:]]
        real = compiled(operations, *NATIVE[0], real=True)[:2] if orbitals else ("", "")
        row(kind, orbitals, circuits, gates, f"{micros:.1f}", *others, *real, f"{seconds:.1f}")


def hydrogen_run(seed, seconds=300, **options):
    """A minimisation from the Hartree-Fock state, the noiseless energy at its end, and FCI's."""
    path = pathlib.Path(of.config.DATA_DIRECTORY) / "H2_sto-3g_singlet_0.7414"
    molecule = of.MolecularData(filename=str(path))
    hamiltonian = of.jordan_wigner(molecule.get_molecular_hamiltonian())
    qubits = cirq.LineQubit.range(4)
    circuit = cirq.Circuit(
        cirq.X.on_each(qubits[:2]),
        fg.singlet_excitation(qubits, (0, 0), (1, 1), sympy.Symbol("double")),
        fg.singlet_excitation(qubits, (0,), (1,), sympy.Symbol("single")),
    )
    engine = fg.virtual_engine("willow_pink", seed=seed)
    sampler = fg.GradientSampler.from_engine(
        engine, "willow_pink", place=True, progress=False, **options
    )
    start = {"double": 0.0, "single": 0.0}
    result = fg.minimize(
        sampler, circuit, hamiltonian, start, seconds=seconds, assume_real=True, progress=False
    )
    state = cirq.final_state_vector(circuit, param_resolver=result.params, dtype=complex)
    noiseless = of.expectation(of.get_sparse_operator(hamiltonian), state).real
    return result, noiseless, molecule.fci_energy


def hydrogen():
    columns = "seed", "steps", "processor s", "noiseless energy", "measured energy"
    header("H₂, in mHa above FCI", "mitigation", *columns)
    for mitigation, seeds in (("auto", range(5)), (None, range(2))):
        for seed in seeds:
            result, noiseless, fci = hydrogen_run(seed, mitigation=mitigation)
            measured = f"{1e3 * (result.value - fci):.1f} ± {1e3 * result.value_stderr:.1f}"
            cost = len(result.history), f"{result.cost.seconds:.0f}"
            row(mitigation or "none", seed, *cost, f"{1e3 * (noiseless - fci):.2f}", measured)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["lengths", "hydrogen"]:
        {"lengths": lengths, "hydrogen": hydrogen}[name]()
