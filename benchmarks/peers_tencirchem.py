"""TenCirChem-NG's side of `peers.py`: its engine that holds only the determinants of one sector."""

import itertools
import pathlib

import numpy as np
import openfermion
import tencirchem

tencirchem.set_backend("numpy")


def sector(kind):
    path = pathlib.Path(openfermion.config.DATA_DIRECTORY) / "H1-Li1_sto-3g_singlet_1.45"
    molecule = openfermion.MolecularData(filename=str(path))
    one, two = (  # OpenFermion drops the smallest integrals.
        each * (np.abs(each) >= 1e-8)
        for each in (molecule.one_body_integrals, molecule.two_body_integrals)
    )
    no_reference_runs = dict.fromkeys(["run_mp2", "run_ccsd", "run_fci"], False)
    ansatz = tencirchem.UCC.from_integral(
        one,
        two.transpose(0, 3, 1, 2),
        molecule.n_electrons,
        molecule.nuclear_repulsion,
        engine="civector",
        init_method="zeros",
        **no_reference_runs,
    )
    orbitals, moves = molecule.n_orbitals, list(itertools.product(range(2), range(2, 6)))
    excitations = [(k, (a, a + orbitals, i + orbitals, i)) for k, (i, a) in enumerate(moves)]
    for k, (i, a) in enumerate(moves, len(moves)):
        excitations += [(k, (a, i)), (k, (a + orbitals, i + orbitals))]
    ansatz.param_ids, ansatz.ex_ops = map(list, zip(*excitations, strict=True))
    return lambda x: ansatz.energy_and_grad(x)[1]
