"""Lowers the energy of a four-spin chain on the noisy virtual Weber processor.

For real hardware, replace `engine` by `cirq_google.get_engine("your-project")`.
"""

import cirq
import cirq_google
import sympy

import cirq_fsimgrad as fg

SHOTS = 200_000
STEPS = 3
LEARNING_RATE = 0.2


def main() -> None:
    engine = cirq_google.engine.create_default_noisy_quantum_virtual_machine(
        "weber", cirq.DensityMatrixSimulator, seed=1
    )
    calibration = fg.FSimCalibration.from_processor("weber", gate="sqrt_iswap")
    weber = fg.GradientSampler.from_engine(
        engine, "weber", calibration=calibration, correct_readout=True
    )
    exact = fg.GradientSampler()

    qubits = cirq.GridQubit.rect(1, 4, top=4, left=3)
    pairs = list(zip(qubits, qubits[1:], strict=False))
    energy = sum(p(a) * p(b) for a, b in pairs for p in (cirq.X, cirq.Y, cirq.Z))

    circuit = cirq.Circuit(cirq.X.on_each(qubits[::2]))
    for k in (0, 2, 1):
        a, b = pairs[k]
        circuit.append([fg.FSimGate(*sympy.symbols(f"theta{k} phi{k}")).on(a, b), cirq.S(a)])
    params = calibration.initial_params(circuit)
    print(f"{circuit}\n\nThe angles start at Weber's calibration: {calibration}\n")

    result = weber.gradient(circuit, energy, params, shots=SHOTS)
    ideal = exact.gradient(circuit, energy, params)
    print(f"{'':8}{'angle':>8}{'gradient on Weber':>22}{'exact':>10}")
    for name, angle in params.items():
        estimate = f"{result.gradient[name]:+.3f} ± {result.stderr[name]:.3f}"
        print(f"{name:8}{angle:+8.3f}{estimate:>22}{ideal.gradient[name]:+10.3f}")
    print(f"\nCost: {result.cost}.")
    print("The error bars cover shot noise. The rest of the difference is the processor's noise.\n")

    print(f"{'step':8}{'energy on Weber':>18}{'exact':>10}")
    for step in range(STEPS + 1):
        if step:
            params = {n: x - LEARNING_RATE * result.gradient[n] for n, x in params.items()}
            # After the last step only the energy is wanted.
            wrt, shots = (None, SHOTS) if step < STEPS else ([], SHOTS // 10)
            result = weber.gradient(circuit, energy, params, shots=shots, wrt=wrt)
        estimate = f"{result.value:+.3f} ± {result.value_stderr:.3f}"
        print(f"{step:<8}{estimate:>18}{exact.gradient(circuit, energy, params).value:+10.3f}")


if __name__ == "__main__":
    main()
