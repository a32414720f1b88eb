"""Takes a gradient on a virtual Willow that drifts, and sets it beside the exact one.

For real hardware, replace `engine` by `cirq_google.get_engine("your-project")`.
"""

import itertools

import cirq
import sympy

import cirq_fsimgrad as fg

SHOTS = 10_000_000


def main() -> None:
    qubits = cirq.LineQubit.range(4)
    pairs = list(itertools.pairwise(qubits))
    energy = sum(p(a) * p(b) for a, b in pairs for p in (cirq.X, cirq.Y, cirq.Z))
    circuit, params = cirq.Circuit(cirq.X.on_each(qubits[::2])), {}
    for k in (0, 2, 1):
        a, b = pairs[k]
        circuit.append([fg.FSimGate(*sympy.symbols(f"theta{k} phi{k}")).on(a, b), cirq.S(a)])
        params |= {f"theta{k}": 0.4 + 0.1 * k, f"phi{k}": 0.5}
    print(f"{circuit}\n")

    engine = fg.virtual_engine("willow_pink", imperfections="typical", seed=1)
    willow = fg.GradientSampler.from_engine(
        engine, "willow_pink", place=True, calibration="measure", mitigation="auto"
    )
    mitigated = willow.gradient(circuit, energy, params, shots=SHOTS)
    exact = fg.GradientSampler().gradient(circuit, energy, params)

    print("The gradient on Willow. Error bars are two standard errors, so 95% intervals.\n")
    print(f"{'symbol':8}{'plain':>18}{'mitigated':>18}{'exact':>10}")
    for name in params:
        results = mitigated.unmitigated, mitigated
        cells = (f"{each.gradient[name]:+.3f} ± {2 * each.stderr[name]:.3f}" for each in results)
        print(f"{name:8}{''.join(f'{cell:>18}' for cell in cells)}{exact.gradient[name]:+10.3f}")
    print("", *mitigated.notes, f"Cost: {mitigated.cost}.", sep="\n")


if __name__ == "__main__":
    main()
