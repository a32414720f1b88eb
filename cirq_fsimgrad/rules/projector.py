"""The `projector` method: the generator as a sum over its eigenspaces."""

import numpy as np

from cirq_fsimgrad.rules.pairs import ShiftPair, involution
from cirq_fsimgrad.rules.spectrum import Spectrum, cluster


def pairs(spectrum: Spectrum) -> list[ShiftPair]:
    """Returns at most one shift pair for each eigenspace but one, or half as many if all is real.

    Eigenvalues are measured from the median level, which gives the least norm and needs no circuit
    itself. Two levels at ±λ from it are treated together, as an operator with the eigenvalues {0,
    ±λ}.
    """
    real = spectrum.conjugates is not None
    origin = 0.0 if real else spectrum.levels[(len(spectrum.levels) - 1) // 2]
    values = spectrum.values - origin
    # With zero among them, the first cluster is the origin's even where no level lies there.
    sizes, index = cluster(np.abs(np.append(values, 0.0)))
    result = []
    for k, size in enumerate(sizes[1:], start=1):
        piece = np.sign(values) * (index[:-1] == k)
        rest = 1 - np.abs(piece)
        if real:  # piece - rest is minus the conjugate of piece + rest, and measures the same.
            terms = [(size, piece + rest)]
        elif piece.min() < 0 < piece.max():
            terms = [(size / 2, piece + rest), (size / 2, piece - rest)]
        else:
            terms = [(size / 2, piece - np.sign(piece.sum()) * rest)]
        result += [involution(weight, signs, spectrum.basis) for weight, signs in terms]
    return result
