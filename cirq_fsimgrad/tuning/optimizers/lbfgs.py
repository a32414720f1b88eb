"""L-BFGS on exact gradients."""

from __future__ import annotations

import dataclasses

import numpy as np

from cirq_fsimgrad.budget.budget import Budget
from cirq_fsimgrad.models.expressions import DomainError
from cirq_fsimgrad.tuning.convergence import find_minimum
from cirq_fsimgrad.tuning.landscape import OutsideDomain
from cirq_fsimgrad.tuning.search import Optimizer, Outcome, Search, Stop


@dataclasses.dataclass(frozen=True)
class LBFGS(Optimizer):
    """SciPy's L-BFGS-B, with a test that the point where it stops is a minimum."""

    name = "lbfgs"

    def default_steps(self, budget: Budget) -> int:
        return 1000

    def run(self, search: Search) -> Outcome:
        if search.sampled:
            raise ValueError(
                "optimizer='lbfgs' needs exact gradients, since shot noise stalls it. Leave out "
                "shots and seconds, or use optimizer='natural_gradient'."
            )
        names = search.evaluator.names

        def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
            if len(search.history) == search.steps:
                raise Stop(search.out_of_steps)
            try:
                found = search.evaluator.gradient(x)
            except DomainError as error:
                if not search.history:  # There is no point to go back to.
                    raise
                raise OutsideDomain(np.array([name in error.names for name in names])) from error
            search.record(x, found, names)
            return found.value, found.gradient

        return find_minimum(evaluate, search.start, search.bounds)
