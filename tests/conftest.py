import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# A shell that starts the tests in the background has SIGINT ignored, and children would inherit it.
signal.signal(signal.SIGINT, signal.default_int_handler)

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and missions, which has its own licences and is not shipped."""
    if not (SHARED / "missions").is_dir():
        pytest.skip("the public data is not beside this checkout")
    return SHARED


def pytest_runtest_setup(item):
    if item.get_closest_marker("root") and os.geteuid() != 0:
        pytest.skip("needs root")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.get_closest_marker("root") and os.environ.get("EIH_REQUIRE_ROOT"):
        report.outcome = "failed"
        report.longrepr = f"skipped although EIH_REQUIRE_ROOT is set: {report.longrepr[2]}"
    return report
