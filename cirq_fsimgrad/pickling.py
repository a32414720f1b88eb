"""Pickling for objects that hold closures or modules, which `pickle` alone refuses."""

from __future__ import annotations

import pickle
from typing import Self


class PicklesAnything:
    """Lets `pickle` send an object to another process that runs the same release.

    Plans hold functions that build gates on demand, a `cirq.PauliSum` holds a lambda, and an
    unseeded Cirq simulator holds the module `np.random`.
    """

    def __getstate__(self) -> bytes:
        import cloudpickle

        try:
            return cloudpickle.dumps(vars(self))
        except (TypeError, AttributeError, pickle.PicklingError) as error:
            raise TypeError(
                f"This {type(self).__name__} cannot be pickled, because of what it was given "
                f"({error}). A connection to an Engine cannot leave its process, for example. "
                "Make the sampler in the process that uses it."
            ) from error

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def __copy__(self) -> Self:
        copy = object.__new__(type(self))
        vars(copy).update(vars(self))
        return copy
