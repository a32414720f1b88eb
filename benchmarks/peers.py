"""Our gradients beside the quickest other simulators': `python benchmarks/peers.py [section ...]`.

It stops if any two gradients differ, and prints a Markdown table. Each side runs in a process of
its own, in double precision, with new angles at each call and with no limit on its threads. A time
is the median over warm calls, for which the sides take turns. A first call includes building and
compiling, but not importing. Ours is in a new process, and so includes loading Numba's cache.

The peers are in the `bench` extra. To keep them in another environment, name its interpreter with
`--python`.
"""

import argparse
import os
import pathlib
import pickle
import subprocess
import sys
import time

import numpy as np
from markdown_table import header, row

STATE, NETWORK = "tensorcircuit.state", "tensorcircuit.network"
MINDQUANTUM, TENCIRCHEM = "mindquantum.state", "tencirchem.sector"
NAMES = {
    STATE: "TensorCircuit-NG",
    NETWORK: "TensorCircuit-NG's network",
    MINDQUANTUM: "MindQuantum",
    TENCIRCHEM: "TenCirChem-NG",
}

# For each row: its label, its problem, the number of angles, and the peers that may be quickest.
SECTIONS = {
    "shallow": [
        ("fSim chain, 8 qubits × 4 moments", ("chain", 8, 4), 28, [STATE, NETWORK, MINDQUANTUM]),
        ("fSim chain, 12 × 4", ("chain", 12, 4), 44, [STATE, NETWORK, MINDQUANTUM]),
        ("fSim chain, 16 × 4", ("chain", 16, 4), 60, [NETWORK, MINDQUANTUM]),
        ("fSim chain, 20 × 2", ("chain", 20, 2), 38, [NETWORK]),
    ],
    "deep": [("fSim chain, 16 × 16", ("chain", 16, 16), 240, [STATE, MINDQUANTUM])],
    "chemistry": [("LiH, 16 excitations", ("lithium_hydride",), 16, [TENCIRCHEM])],
    "learning": [("Loss over 256 points, 8 qubits", ("loss", 8, 3), 66, [STATE, MINDQUANTUM])],
    "mixed": [
        ("Mixed, 8 qubits × 12 layers", ("mixed", 8, 12), 144, [STATE, MINDQUANTUM]),
        ("Mixed, 14 × 12", ("mixed", 14, 12), 270, [STATE, MINDQUANTUM]),
        ("Mixed, 20 × 12", ("mixed", 20, 12), 396, [STATE, MINDQUANTUM]),
    ],
}


class Process:
    """Runs `peers_process.py` for one package."""

    def __init__(self, python: str, package: str) -> None:
        script = pathlib.Path(__file__).with_name("peers_process.py")
        self.package = package
        self.child = subprocess.Popen(
            [python, script, package], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )

    def ask(self, *request):
        try:
            pickle.dump(request, self.child.stdin)
            self.child.stdin.flush()
            return pickle.load(self.child.stdout)
        except (EOFError, BrokenPipeError):
            sys.exit(f"{self.package} failed. Install the bench extra, or pass --python.")

    def close(self) -> None:
        self.child.communicate()


def race(label: str, problem: tuple, size: int, peers: dict[str, Process]) -> None:
    x = np.random.default_rng(0).uniform(-1, 1, size)
    ours = Process(sys.executable, "ours")
    sides = {"ours.function": ours, **peers}
    if problem[0] != "loss":
        sides["ours.sampler"] = ours
    first, gradients = {}, {}
    for name, process in sides.items():
        first[name], gradients[name] = process.ask("build", name, problem, x)
    difference = max(np.abs(each - gradients["ours.function"]).max() for each in gradients.values())
    # TenCirChem builds its own Hamiltonian, which keeps a few terms below OpenFermion's cut-off.
    if not difference < (1e-7 if TENCIRCHEM in peers else 1e-9):
        sys.exit(f"{label}: the gradients differ by {difference}.")
    times, start = {name: [] for name in sides}, time.perf_counter()
    for turn in range(7):
        if turn >= 2 and time.perf_counter() - start > 10:
            break
        for name, process in sides.items():
            time.sleep(0.02)  # The last side's idle threads may still be spinning.
            times[name] += process.ask("time", name, 0.1)
    ours.close()
    ms = {name: 1e3 * float(np.median(each)) for name, each in times.items()}
    best, *others = sorted(peers, key=ms.get)
    row(
        label,
        figure(ms["ours.function"]),
        figure(ms["ours.sampler"]) if "ours.sampler" in ms else "–",
        f"{figure(ms[best])}, {NAMES[best]}",
        ms[best] / ms["ours.function"],
        f"{first['ours.function']:.2f}",
        f"{first[best]:.2f}",
        "; ".join(f"{figure(ms[name])}, {NAMES[name]}" for name in others) or "–",
        f"{difference:.0e}",
    )


def figure(number: float) -> str:
    return f"{number:.3g}" if number < 1000 else f"{number:,.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"among {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--python", default=sys.executable, help="an interpreter with the peers")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"Unknown sections {sorted(unknown)}. Choose among {list(SECTIONS)}.")
    warm_up = Process(sys.executable, "ours")  # Fills Numba's cache on disk.
    warm_up.ask("build", "ours.function", ("mixed", 16, 8), np.zeros(208))
    warm_up.ask("build", "ours.function", ("chain", 8, 4), np.zeros(28))
    warm_up.close()
    load = [os.getloadavg()[0]] if hasattr(os, "getloadavg") else []
    header(
        "One value and gradient",
        "work",
        "ours, ms",
        "by `sampler.gradient`",
        "quickest peer, ms",
        "ratio",
        "our first call, s",
        "the peer's",
        "other peers, ms",
        "difference",
    )
    processes: dict[str, Process] = {}
    for section in options.sections or SECTIONS:
        for label, problem, size, peers in SECTIONS[section]:
            own = {}
            for name in peers:
                if (package := name.partition(".")[0]) not in processes:
                    processes[package] = Process(options.python, package)
                    processes[package].ask("ready")
                own[name] = processes[package]
            race(label, problem, size, own)
            load += [os.getloadavg()[0]] if load else []
    for process in processes.values():
        process.close()
    if load:
        print(f"\n{os.cpu_count()} cores. Load average from {min(load):.1f} to {max(load):.1f}.")


if __name__ == "__main__":
    main()
