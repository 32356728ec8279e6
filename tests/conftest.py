"""The options of the test suite, and the fixtures that several files share."""

import pytest
import rounding

pytest.register_assert_rewrite("helpers")

collect_ignore = ["problem/autodiff_cases.py"]  # test_autodiff.py runs it in its own process


def pytest_addoption(parser):
    parser.addoption(
        "--rounding",
        type=int,
        metavar="SEED",
        help="move starts and oracle values by a few roundings, which this seed chooses",
    )
    parser.addoption(
        "--seeds",
        type=int,
        metavar="COUNT",
        help="how many random problems the differential and the planted test draw",
    )


def pytest_configure(config):
    rounding.seed = config.getoption("rounding")


def pytest_report_header(config):
    return f"rounding: {config.getoption('rounding')}"


@pytest.fixture
def unrounded():
    """For a test whose subject is an exact start or value, which ``--rounding`` would move."""
    with rounding.seeded(None):
        yield
