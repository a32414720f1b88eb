"""The fit in `steady_fit/`, which commit 39224c6 ran before fits measured amplitudes."""

import cirq

import cirq_fsimgrad as fg

A, B, C, D = cirq.GridQubit.rect(1, 4, top=4, left=3)


def fit(engine, journal):
    """Two neighbouring pairs, which that commit ran side by side."""
    sampler, pairs = engine.get_sampler("willow_pink"), [(A, B), (C, D)]
    return fg.fit_fsim(sampler, pairs, gate="cz", shots=6000, progress=False, journal=journal)
