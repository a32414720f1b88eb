"""Lowers the energy of a four-spin chain on the noisy virtual Weber processor.

For real hardware, replace `engine` by `cirq_google.get_engine("your-project")`.
"""

import cirq
import sympy

import cirq_fsimgrad as fg

SHOTS = 5_000_000
STEPS = 5
LEARNING_RATE = 0.15


def compared(noisy: fg.GradientResult, exact: fg.GradientResult, name: str | None = None) -> str:
    """The plain, the mitigated and the exact value of a derivative, or of the energy."""

    def cell(result: fg.GradientResult) -> str:
        if name is None:
            return f"{result.value:+.3f} ± {2 * result.value_stderr:.3f}"
        return f"{result.gradient[name]:+.3f} ± {2 * result.stderr[name]:.3f}"

    truth = exact.value if name is None else exact.gradient[name]
    return f"{cell(noisy.unmitigated):>18}{cell(noisy):>18}{truth:+10.3f}"


def main() -> None:
    engine = fg.virtual_engine("weber", seed=1)
    calibration = fg.FSimCalibration.from_processor("weber", gate="sqrt_iswap")
    weber = fg.GradientSampler.from_engine(
        engine, "weber", calibration=calibration, mitigation="auto"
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
    columns = f"{'plain':>18}{'mitigated':>18}{'exact':>10}"
    print("The gradient on Weber. Error bars are two standard errors, so 95% intervals.\n")
    print(f"{'symbol':8}{columns}")
    for name in params:
        print(f"{name:8}{compared(result, ideal, name)}")
    print("", *result.notes, f"Cost: {result.cost}.", sep="\n")

    print(f"\nThe energy, as we follow the mitigated gradient.\n\n{'step':8}{columns}")
    for step in range(STEPS + 1):
        if step:
            params = {n: x - LEARNING_RATE * result.gradient[n] for n, x in params.items()}
            # After the last step only the energy is wanted.
            wrt, shots = (None, SHOTS) if step < STEPS else ([], SHOTS // 10)
            result = weber.gradient(circuit, energy, params, shots=shots, wrt=wrt)
        print(f"{step:<8}{compared(result, exact.gradient(circuit, energy, params))}")


if __name__ == "__main__":
    main()
