"""Oracles that are as inexact as they are allowed to be, made from exact ones."""

import numpy as np

import bundletr as bt

KINDS = ("low value", "high upper", "both", "by turns", "stale cut", "flattering")


class Adversary:
    """Its gap is the accuracy that is asked for, or else a fixed one. f lies within it."""

    def __init__(self, exact, kind, gap=None, seed=0):
        self.exact, self.kind, self.gap = exact, kind, gap
        self.rng = np.random.default_rng(seed)
        self.asked, self.cuts, self.lowest = [], [], np.inf

    def __call__(self, x, accuracy=None):
        gap = accuracy if self.gap is None else self.gap
        self.asked.append(accuracy)
        true, slope = self.exact(x)
        self.cuts.append((true - slope @ x, slope))
        below = {
            "low value": 1.0,
            "high upper": 0.0,
            "both": self.rng.random(),
            "by turns": len(self.asked) % 2,
            "stale cut": 0.0,
            "flattering": true > self.lowest,  # so that a worse point looks better
        }[self.kind]
        value, self.lowest = true - below * gap, min(self.lowest, true)
        if self.kind == "stale cut":  # the worst of the earlier cuts that will do
            heights = [(offset + g @ x, k) for k, (offset, g) in enumerate(self.cuts)]
            value, k = min([one for one in heights if one[0] >= true - gap], default=heights[-1])
            slope = self.cuts[k][1]
        return bt.Answer(value, slope, upper=max(value + gap, true))

    @property
    def term(self):
        return bt.Oracle(self, on_demand=self.gap is None)


def lowered(exact, x, accuracy):
    """An answer that depends on x and the accuracy alone, for runs that must repeat."""
    true, slope = exact(x)
    value = true - accuracy * np.sin(1e4 * np.sum(x) + 1) ** 2
    return bt.Answer(value, slope, upper=max(value + accuracy, true))
