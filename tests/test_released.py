"""A program that was written for a release keeps working: its names and arguments are still there.

Run this file in the checkout of a new release to print that release's fixture.
"""

import importlib
import inspect
import json
from pathlib import Path

import pytest

MODULES = ["bundletr", "bundletr.searches", "bundletr.problems", "subproblems"]
MODULES += ["bundletr.estimators", "bundletr.plot", "subproblems.backends"]
RELEASES = sorted((Path(__file__).parent / "fixtures").glob("names-*.json"))


def arguments(function):
    """The names that may come by position, those that may come by keyword, and the required."""
    try:
        every = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return [[], [], []]
    named = [p for p in every if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return [
        [p.name for p in named if p.kind != p.KEYWORD_ONLY],
        [p.name for p in named if p.kind != p.POSITIONAL_ONLY],
        [p.name for p in named if p.default is p.empty],
    ]


def own_members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith(tuple(MODULES))]
    return sorted({name for base in ours for name in vars(base) if not name.startswith("_")})


def public_names(module_name):
    module, found = importlib.import_module(module_name), {}
    for name in module.__all__:
        value = getattr(module, name)
        found[name] = arguments(value)
        for member in own_members(value) if inspect.isclass(value) else ():
            if not member.endswith("_request"):  # scikit-learn adds these
                found[f"{name}.{member}"] = arguments(getattr(value, member, None))
    return found


@pytest.mark.parametrize("module", MODULES)
@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_released_names_and_arguments_remain(release, module):
    now = public_names(module)
    released = json.loads(release.read_text()).get(module, {})
    for name, (by_position, by_keyword, required) in released.items():
        assert name in now
        if name == "Status":  # how an enumeration is called depends on the version of Python
            continue
        assert now[name][0][: len(by_position)] == by_position, name
        assert set(by_keyword) <= set(now[name][1]), name
        assert set(now[name][2]) <= set(required), name


if __name__ == "__main__":
    print(json.dumps({module: public_names(module) for module in MODULES}))
