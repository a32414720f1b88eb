"""Builds and times one package's gradients for `peers.py`, which talks to it through pipes.

The module `peers_<package>` has a function for each way, such as `state(kind, *sizes)`. That gives
a function from the angles to the gradient.
"""

import importlib
import os
import pickle
import sys
import time

import numpy as np


def main(package: str) -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a package prints must not get among the answers.
    module, rng, built = importlib.import_module(f"peers_{package}"), np.random.default_rng(1), {}

    def build(name, problem, x):
        start = time.perf_counter()
        function = getattr(module, name.partition(".")[2])(*problem)
        # Writing down a circuit in Cirq is the user's work, so a builder may say when it was done.
        start = getattr(function, "start", start)
        gradient = np.array(function(x))
        built[name] = function, len(x)
        return time.perf_counter() - start, gradient

    def time_calls(name, seconds):
        (function, size), times = built[name], []
        while sum(times) < seconds:
            x = rng.uniform(-1, 1, size)
            start = time.perf_counter()
            function(x)
            times.append(time.perf_counter() - start)
        return times

    actions = {"ready": lambda: None, "build": build, "time": time_calls}
    while sys.stdin.buffer.peek(1):
        action, *arguments = pickle.load(sys.stdin.buffer)
        pickle.dump(actions[action](*arguments), answers)
        answers.flush()


if __name__ == "__main__":
    main(sys.argv[1])
