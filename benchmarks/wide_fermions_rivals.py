"""The rivals of `wide_fermions.py`, under jit and in double precision.

Each builder returns a function from the angles to the Heisenberg energy and its gradient, after
brick layers of fSim(θ, 0) on the Néel state.
"""

import jax
import jax.numpy as jnp
import numpy as np
from peers_problems import bricks

jax.config.update("jax_enable_x64", True)


def tensorcircuit(width, layers):
    """Its `FGSSimulator`. The gates are a scan, since unrolled they take minutes to compile."""
    import tensorcircuit as tc

    tc.set_backend("jax")
    tc.set_dtype("complex128")

    def hop(alpha, gate):
        state = tc.FGSSimulator(width, alpha=alpha)
        state.evol_hp(gate["site"], gate["site"] + 1, 2 * gate["theta"])
        return state.alpha, None

    def energy(angles):
        start = tc.FGSSimulator(width, filled=list(range(0, width, 2))).alpha
        gates = {"site": np.array(bricks(width, layers)), "theta": angles}
        final = tc.FGSSimulator(width, alpha=jax.lax.scan(hop, start, gates)[0])
        density = final.get_cmatrix()[width:, width:]
        return _heisenberg(jnp.diag(density).real, jnp.diag(density, 1))

    return _with_gradient(energy)


def plain_jax(width, layers):
    """The filled orbitals, a layer at a time. The width and the depth must be even."""

    def layer(orbitals, angles):
        pairs, angles = orbitals.reshape(len(angles), 2, -1), angles[:, None, None]
        mixed = jnp.cos(angles) * pairs - 1j * jnp.sin(angles) * pairs[:, ::-1]
        return mixed.reshape(orbitals.shape)

    def even_then_odd(orbitals, angles):
        orbitals = layer(orbitals, angles[: width // 2])
        return orbitals.at[1:-1].set(layer(orbitals[1:-1], angles[width // 2 :])), None

    def energy(angles):
        start = jnp.eye(width, dtype=complex)[:, ::2]
        orbitals, _ = jax.lax.scan(even_then_odd, start, angles.reshape(layers // 2, width - 1))
        filling = (orbitals.real**2 + orbitals.imag**2).sum(axis=1)
        return _heisenberg(filling, (orbitals[:-1].conj() * orbitals[1:]).sum(axis=1))

    return _with_gradient(energy)


def _heisenberg(filling, hopping):
    """By Wick's theorem, from ⟨n⟩ at each site and ⟨a†·a⟩ on each bond."""
    z = 1 - 2 * filling
    return jnp.sum(4 * hopping.real + z[:-1] * z[1:] - 4 * (hopping.real**2 + hopping.imag**2))


def _with_gradient(energy):
    compiled = jax.jit(jax.value_and_grad(energy))
    return lambda angles: tuple(map(np.asarray, compiled(angles)))
