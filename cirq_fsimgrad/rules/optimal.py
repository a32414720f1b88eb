"""The `optimal` method: the least norm that any rule can have, in the fewest circuits found."""

from cirq_fsimgrad.rules import cartan, peeling, reflection
from cirq_fsimgrad.rules.pairs import Pair, rescaled
from cirq_fsimgrad.rules.spectrum import Spectrum


def pairs(spectrum: Spectrum) -> list[Pair]:
    """Pairs whose norm is the spectrum's width."""
    return _closed_form(spectrum)


def _closed_form(spectrum: Spectrum) -> list[Pair]:
    levels = len(spectrum.levels)
    real = spectrum.conjugates is not None
    # On four levels a reflection could mix blocks, and so break a conservation law.
    wants_reflection = real or levels > 4 or (levels == 3 and spectrum.is_symmetric)
    if wants_reflection and (found := reflection.pairs(spectrum)):
        return found
    if levels <= 4:
        return cartan.closed_form(spectrum)
    term, rest = peeling.peel(spectrum)
    return [term, *rescaled(_closed_form(rest), 1 - term.weight)]
