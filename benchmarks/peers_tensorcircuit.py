"""TensorCircuit-NG's side of `peers.py`, compiled by JAX.

All the gates' matrices are made in a few array operations, and one-qubit gates are multiplied into
their neighbours where the circuit allows, which is quicker than its named gates.
"""

import jax
import jax.numpy as jnp
import numpy as np
import opt_einsum
import peers_problems as problems
import tensorcircuit as tc
import tensornetwork
from peers_problems import I2, X, Y, Z

jax.config.update("jax_enable_x64", True)
backend = tc.set_backend("jax")
tc.set_dtype("complex128")


def state(kind, width, layers):
    """The whole state, and the Hamiltonian as a sparse matrix."""
    tc.set_contractor("greedy", preprocessing=True)
    if kind == "loss":
        return _loss(width, layers)
    matrix = backend.coo_sparse_matrix_from_numpy(problems.heisenberg_matrix(width).tocoo())

    def energy(x, hamiltonian):
        circuit = _circuit(kind, width, layers, x)
        return tc.templates.measurements.sparse_expectation(circuit, hamiltonian)

    return _gradient(energy, matrix)


def network(kind, width, layers):
    """The circuit and a matrix-product Hamiltonian as one network, which never holds the state."""
    search = opt_einsum.RandomGreedy(max_repeats=32, minimize="flops")
    tc.set_contractor("custom", optimizer=search, preprocessing=True)
    site = np.zeros((5, 5, 2, 2), complex)
    site[0, 0] = site[4, 4] = I2
    site[1:4, 0] = site[4, 1:4] = X, Y, Z

    def energy(x):
        tensors = [site[4]] + [site] * (width - 2) + [site[:, 0]]
        nodes = [tensornetwork.Node(jnp.asarray(each)) for each in tensors]
        for left, right in zip(nodes, nodes[1:], strict=False):
            tensornetwork.connect(left.edges[-3], right.edges[0])
        operator = tc.quantum.QuOperator([n.edges[-2] for n in nodes], [n.edges[-1] for n in nodes])
        circuit = _circuit(kind, width, layers, x)
        return tc.templates.measurements.mpo_expectation(circuit, operator)

    return _gradient(energy)


def _gradient(function, *constants):
    compiled = jax.jit(jax.value_and_grad(function))
    return lambda x: np.asarray(compiled(x, *constants)[1])


def _circuit(kind, width, layers, x):
    circuit, firsts = tc.Circuit(width), problems.bricks(width, layers)
    for i in range(0, width, 2) if kind == "chain" else ():
        circuit.x(i)
    matrices = _fsim(x[::2], x[1::2]) if kind == "chain" else _mixed(np.array(firsts) % 2, x)
    for k, i in enumerate(firsts):
        circuit.any(i, i + 1, unitary=matrices[k])
    return circuit


def _fsim(theta, phi):
    hop = (np.kron(X, X) + np.kron(Y, Y)) / 2
    parts = np.array([np.diag([1, 0, 0, 0]), hop @ hop, -1j * hop, np.diag([0, 0, 0, 1])])
    weights = jnp.stack([jnp.ones_like(theta), jnp.cos(theta), jnp.sin(theta), jnp.exp(-1j * phi)])
    return jnp.einsum("pk,pij->kij", weights, parts)


def _mixed(odd, x):
    """Each brick is four rotations, about Pauli strings or about those in a fixed frame."""
    starts, odd = np.cumsum(3 + odd) - (3 + odd), odd.astype(bool)
    framed = [
        problems.FRAME.conj().T @ p @ problems.FRAME for p in (np.kron(X, I2), np.kron(I2, X))
    ]
    choose = odd[:, None, None]
    rotations = [
        (x[starts] / 2, np.kron(Y, I2)),
        (x[starts + 1] / 2, np.kron(I2, X)),
        (
            x[starts + 2] * np.where(odd, 1, np.hypot(1, problems.B)),
            np.where(choose, np.kron(X, X), framed[0]),
        ),
        (
            x[starts + 2 + odd] * np.where(odd, 1, problems.C),
            np.where(choose, np.kron(Y, Y), framed[1]),
        ),
    ]
    product = np.eye(4)
    for angle, axis in rotations:
        angle = angle[:, None, None]
        product = (jnp.cos(angle) * np.eye(4) - 1j * jnp.sin(angle) * axis) @ product
    return product


def _loss(width, blocks):
    bits = np.arange(2**width)[:, None] >> np.arange(width)[::-1] & 1
    staggered = (1 - 2 * bits) @ (-1) ** np.arange(width) / width

    def predict(x, point):
        circuit = tc.Circuit(width)
        for i in range(width):
            circuit.ry(i, theta=point[i])
        for kind, i, k in problems.classifier(width, blocks):
            if kind == "ry":
                circuit.ry(i, theta=x[k])
            else:
                circuit.any(i, i + 1, unitary=_fsim(x[k : k + 1], x[k + 1 : k + 2])[0])
        amplitudes = circuit.state()
        return (amplitudes.real**2 + amplitudes.imag**2) @ staggered

    def loss(x, points, labels):
        return jnp.mean((jax.vmap(predict, (None, 0))(x, points) - labels) ** 2)

    return _gradient(loss, *map(jnp.asarray, problems.data(width)))
