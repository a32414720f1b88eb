"""The Levenberg-Marquardt iteration, on equations whose solutions are known."""

import numpy as np

from cirq_fsimgrad.rules.least_squares import DampingSchedule, levenberg_marquardt


class Arctangents:
    """The equations arctan(x) = target. Undamped steps diverge from a distant start."""

    def __init__(self, targets, starts):
        self.targets, self.x = np.array(targets, dtype=float), np.array(starts, dtype=float)
        self.dampings = [[] for _ in targets]

    def unfinished(self):
        return np.abs(np.arctan(self.x) - self.targets) > 1e-13

    def try_steps(self, active, dampings):
        x, targets = self.x[active], self.targets[active]
        residuals, slopes = np.arctan(x) - targets, 1 / (1 + x**2)
        trial = x - slopes * residuals / (slopes**2 + dampings)
        accepted = np.abs(np.arctan(trial) - targets) < np.abs(residuals)
        self.x[active[accepted]] = trial[accepted]
        for index, damping in zip(active, dampings, strict=True):
            self.dampings[index].append(damping)
        return accepted


def test_each_system_is_solved_as_it_would_be_alone():
    targets, starts = [0.0, 0.3, -1.2, 0.0], [30, -8, 0, 0]
    schedule = DampingSchedule(initial=1e-9, if_accepted=0.25, if_rejected=5)
    batch = Arctangents(targets, starts)
    levenberg_marquardt(batch, schedule, 100)
    np.testing.assert_allclose(batch.x, np.tan(targets), atol=1e-11)
    assert batch.dampings[-1] == []
    for target, start, dampings in zip(targets, starts, batch.dampings, strict=True):
        alone = Arctangents([target], [start])
        levenberg_marquardt(alone, schedule, 100)
        assert alone.dampings == [dampings]


def test_a_system_stops_at_the_damping_limit_or_after_the_last_trial():
    # No step can be accepted for the first system, and every step is for the second.
    batch = Arctangents([2.0, 1.0], [1e100, 0])
    schedule = DampingSchedule(initial=8, if_accepted=0.5, if_rejected=4, limit=512)
    levenberg_marquardt(batch, schedule, 5)
    assert batch.dampings == [[8, 32, 128], [8, 4, 2, 1, 0.5]]
