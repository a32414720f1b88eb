"""Finds the order of eigenvalues on the diagonal that needs the fewest Z strings."""

import functools
import itertools

import numpy as np

from cirq_fsimgrad.rules.matrices import read_only
from cirq_fsimgrad.rules.paulis import walsh
from cirq_fsimgrad.rules.spectrum import LEVEL_TOLERANCE, cluster

NEGLIGIBLE = LEVEL_TOLERANCE / 2
"""A smaller coefficient is dropped, since it cannot split one level into two."""


def z_strings(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Expands eigenvalues that span [-1, 1] in Z strings, in the best order that is found.

    The best order has the fewest terms, and among those the least norm.

    Returns:
        (order, masks, coefficients), with values[order] = mean + coefficients @ walsh(d)[masks].
    """
    order = _best_order(values)
    coefficients = walsh(len(values)) @ values[order] / len(values)
    masks = 1 + np.flatnonzero(np.abs(coefficients[1:]) > NEGLIGIBLE)
    return order, masks, coefficients[masks]


def _cost(diagonals: np.ndarray) -> np.ndarray:
    """Returns each row's number of Z strings, plus a fraction that grows with their norm."""
    size = diagonals.shape[-1]
    sizes = np.abs(diagonals @ walsh(size)[:, 1:]) / size
    return (sizes > NEGLIGIBLE).sum(axis=-1) + sizes.sum(axis=-1).round(10) / size


def _best_order(values: np.ndarray) -> np.ndarray:
    size = len(values)
    given = np.arange(size)
    if size <= 4:  # Every order of four values gives the same coefficients, up to sign.
        return given
    if size == 8:
        return _first_best(values, _orders_of_eight())
    orders = [given]
    if (partners := _split_off_a_qubit(values)) is not None:
        orders.append(partners[_best_order(values[partners].mean(axis=1))].ravel())
    best = _first_best(values, np.array(orders))
    if int(_cost(values[best])) <= np.ceil(np.log2(len(cluster(values)[0]))):
        return best  # K terms make at most 2^K levels, so none is shorter.
    return _first_best(values, np.vstack([best, _search(values, best)]))


def _first_best(values: np.ndarray, orders: np.ndarray) -> np.ndarray:
    return orders[np.argmin(_cost(values[orders]))]


@functools.cache
def _orders_of_eight() -> np.ndarray:
    """Returns one order from each of the 30 classes of orders equivalent under CNOT and X gates."""
    orders = []
    for fourth in range(3, 8):
        fifth, *rest = (k for k in range(3, 8) if k != fourth)
        orders += [(0, 1, 2, fourth, fifth, *tail) for tail in itertools.permutations(rest)]
    return read_only(np.array(orders))


def _split_off_a_qubit(values: np.ndarray) -> np.ndarray | None:
    """Pairs up the indices so that the values differ equally in every pair, or returns None.

    The result has the shape (d/2, 2). One Z on the last qubit then accounts for the difference, and
    a problem of half the size remains. Repeating that turns 2^K signed sums into K terms.
    """
    descending = np.argsort(-values, kind="stable")
    ranked = values[descending].tolist()
    gaps = ranked[0] - values[descending[1 : len(values) // 2 + 1]]
    for gap in cluster(gaps)[0]:
        # Going down the values, each is either the partner of the earliest unpaired one, or new.
        uppers: list[int] = []
        lowers: list[int] = []
        for k, value in enumerate(ranked):
            waiting = len(lowers) < len(uppers)
            miss = value - (ranked[uppers[len(lowers)]] - gap) if waiting else np.inf
            if miss < -LEVEL_TOLERANCE / 4:
                break
            (lowers if miss <= LEVEL_TOLERANCE / 4 else uppers).append(k)
        if 2 * len(lowers) == len(ranked):
            return descending[np.array([uppers, lowers]).T]
    return None


def _search(values: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Returns good orders, found by alternately dropping small Z strings and sorting the values.

    The order nearest to any diagonal is the one that ranks the values as that diagonal does.
    """
    size = len(values)
    rng = np.random.default_rng(0)
    transform = walsh(size)
    ascending = np.argsort(values, kind="stable")
    folded = np.concatenate([ascending[: size // 2], ascending[: size // 2 - 1 : -1]])
    starts = min(256, 2**13 // size)
    orders = rng.permuted(np.tile(ascending, (starts, 1)), axis=1)
    orders[:3] = start, ascending, folded
    best, lowest = orders.copy(), _cost(values[orders])
    rows = np.arange(starts)[:, None]
    for _ in range(150):
        coefficients = values[orders] @ transform
        coefficients[:, 0] = 0
        sizes = np.abs(coefficients)
        cut = sizes.max(axis=1, keepdims=True) * rng.random((starts, 1)) ** 2
        sparse = np.sign(coefficients) * np.maximum(sizes - cut * rng.random(sizes.shape), 0)
        target = (sparse * rng.uniform(0.5, 1.5, sizes.shape)) @ transform
        orders[rows, np.argsort(target, axis=1, kind="stable")] = ascending
        cost = _cost(values[orders])
        better = cost < lowest
        best[better], lowest[better] = orders[better], cost[better]
    return best
