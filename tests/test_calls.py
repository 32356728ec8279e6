"""Each set of `call_sets.py` takes the calls that `calls.json` holds, in the geometric mean.

One run's calls can double with another processor's roundings, so no test limits them. After a
change that is meant to move a mean, write the table anew, for all sets or for the named ones::

    PYTHONPATH=.:benchmarks:examples python tests/test_calls.py [SET ...]

Set BUNDLETR_DATA for that, or else the runs that need data keep their old entries.
"""

import argparse
import json
from pathlib import Path
from statistics import geometric_mean

import pytest
import rounding
from call_sets import QUICK, SLOW
from helpers import slow

TABLE = Path(__file__).with_name("calls.json")
SETS = QUICK | SLOW
ROUNDINGS = [None, 101, 102, 103]  # an entry is the mean over these


def test_the_table_has_each_set():
    assert json.loads(TABLE.read_text()).keys() == SETS.keys()


@pytest.mark.parametrize("name", [*QUICK, *map(slow, SLOW)])
def test_the_mean_is_within_a_tenth_of_the_table(name):
    stored = json.loads(TABLE.read_text())[name]
    found = dict(SETS[name]())
    if not found:
        pytest.skip("BUNDLETR_DATA does not give its problems")
    ratio = geometric_mean(found[run] / stored[run] for run in found)
    changes = "\n".join(f"{run}: {stored[run]} -> {found[run]}" for run in found)
    assert 0.9 <= ratio <= 1.1, changes


def measure(name):
    """The set's calls under each rounding."""
    for seed in ROUNDINGS:
        with rounding.seeded(seed):
            found = dict(SETS[name]())
        yield found


def main():
    parser = argparse.ArgumentParser(description="Write calls.json anew.")
    parser.add_argument("sets", nargs="*", default=list(SETS), metavar="SET")
    table = {name: runs for name, runs in json.loads(TABLE.read_text()).items() if name in SETS}
    for name in parser.parse_args().sets:
        every = list(measure(name))
        if not every[0]:
            continue
        means = {run: round(geometric_mean(one[run] for one in every), 1) for run in every[0]}
        table[name] = table.get(name, {}) | means
        TABLE.write_text(json.dumps(table, indent=1, sort_keys=True) + "\n")
        spread = " ".join(f"{geometric_mean(one.values()):.1f}" for one in every)
        print(f"{name}: {len(means)} runs, with the means {spread}", flush=True)


if __name__ == "__main__":
    main()
