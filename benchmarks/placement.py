"""The bias of a placed circuit against that of random qubits, and the swaps that routing adds.

python -m benchmarks.placement [bias] [routing]
"""

import itertools
import sys
import time

import cirq
import networkx as nx

import cirq_fsimgrad as fg
from benchmarks.markdown_table import header, row
from benchmarks.mitigation_problems import device, engine
from benchmarks.placement_problems import median_biases
from cirq_fsimgrad.circuits.flat_circuit import flatten

SETUPS = [
    ("weber", "sycamore"),
    ("weber", "sqrt_iswap"),
    ("rainbow", "sycamore"),
    ("rainbow", "sqrt_iswap"),
    ("willow_pink", "cz"),
]
OPTIONS = [(False, False), (True, False), (True, True)]
"""Whether gates are compensated, and whether readout errors are corrected."""

WORDS = {False: "no", True: "yes"}
TRIALS = 105


def biases():
    columns = "processor", "gate", "compensated", "readout corrected"
    header(f"Median bias of {TRIALS} gradients", *columns, "random line", "placed", "ratio")
    for (processor, gate), (compensate, readout) in itertools.product(SETUPS, OPTIONS):
        options = {"gate": gate, "compensate": compensate, "correct_readout": readout}
        random, placed = median_biases(processor, TRIALS, **options)
        cells = f"{random:.3f}", f"{placed:.3f}", f"{placed / random:.2f}"
        row(processor, gate, WORDS[compensate], WORDS[readout], *cells)


def routing():
    graphs = {
        "chain of 50": nx.path_graph(50),
        "chain of 97": nx.path_graph(97),
        "7 × 7 grid": nx.grid_2d_graph(7, 7),
        "ring of 30": nx.cycle_graph(30),
        "ring of 31": nx.cycle_graph(31),
        "all pairs of 5": nx.complete_graph(5),
        "all pairs of 10": nx.complete_graph(10),
        "3-regular graph of 12": nx.random_regular_graph(3, 12, seed=1),
        "3-regular graph of 50": nx.random_regular_graph(3, 50, seed=1),
    }
    columns = "interactions", "gates", "swaps", "RouteCQC's swaps", "CPU s", "RouteCQC's CPU s"
    header("One CZ on each edge, on willow_pink", *columns)
    sampler = fg.GradientSampler.from_engine(engine("willow_pink"), "willow_pink", place=True)
    router = cirq.RouteCQC(device("willow_pink").metadata.nx_graph)
    for name, graph in graphs.items():
        edges = nx.convert_node_labels_to_integers(graph).edges
        circuit = cirq.Circuit(cirq.CZ(*map(cirq.LineQubit, edge)) for edge in edges)
        start = time.process_time()
        ours = len(sampler._pipeline.backend.placer(flatten(circuit)).placement.swaps)
        middle = time.process_time()
        theirs = sum(op.gate == cirq.SWAP for op in router(circuit).all_operations())
        seconds = f"{middle - start:.1f}", f"{time.process_time() - middle:.1f}"
        row(name, len(edges), ours, theirs, *seconds)


if __name__ == "__main__":
    for table in sys.argv[1:] or ("bias", "routing"):
        {"bias": biases, "routing": routing}[table]()
