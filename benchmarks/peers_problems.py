"""What every side of `peers.py` shares, in NumPy and SciPy alone.

"chain", "mixed" and "lithium_hydride" are the circuits of `speed_workloads.py`. "loss" is the mean
squared error of a classifier, whose prediction is the staggered mean of Z.
"""

import numpy as np
import scipy.sparse

I2, X, Z = np.eye(2), np.array([[0, 1], [1, 0]]), np.diag([1, -1])
Y = 1j * X @ Z
B, C = 0.6, 0.3
"""The fixed arguments of the cross-resonance gates."""

# Cross-resonance is two commuting rotations in this frame.
FRAME = np.cos(np.arctan(B) / 2) * np.eye(4) + 1j * np.sin(np.arctan(B) / 2) * np.kron(Y, X)


def bricks(width, layers):
    """The first qubit of each gate."""
    return [i for layer in range(layers) for i in range(layer % 2, width - 1, 2)]


def heisenberg_matrix(width):
    bond = scipy.sparse.csr_matrix(sum(np.kron(p, p) for p in (X, Y, Z)))
    total = 0
    for i in range(width - 1):
        left, right = (scipy.sparse.identity(2**n, format="csr") for n in (i, width - i - 2))
        total = total + scipy.sparse.kron(left, scipy.sparse.kron(bond, right, "csr"), "csr")
    return total


def data(width):
    """256 points and their labels."""
    rng = np.random.default_rng(5)
    return rng.uniform(-np.pi, np.pi, (256, width)), rng.uniform(-1, 1, 256)


def classifier(width, blocks):
    """After RY(data) on each qubit: each gate's kind, its first qubit and its first angle."""
    gates, angle = [], 0
    for kind, qubits in [("ry", range(width)), ("fsim", bricks(width, 2))] * blocks:
        for qubit in qubits:
            gates.append((kind, qubit, angle))
            angle += 1 if kind == "ry" else 2
    return gates
