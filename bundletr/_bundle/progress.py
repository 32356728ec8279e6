"""When a run last gained anything."""

import math


class Progress:
    """Counts the trials up to the last gain, which `found` the value, and those `spent` since."""

    def __init__(self) -> None:
        self.found = 0
        self.spent = 0
        self.value = math.inf  # at that gain

    def note_trial(self, value: float, least_gain: float) -> bool:
        """Return whether the value has fallen by this much since the last gain."""
        self.spent += 1
        if not value < self.value - least_gain:
            return False
        self.value = value
        self.found += self.spent
        self.spent = 0
        return True
