"""From a circuit and an observable to a plan, and from its results to estimates."""
