import subprocess
import sys

import pytest

WARM_UPS = (
    "from scheduler.service.native.warmup import warm_up; warm_up()",
    "from emulator.radio import uplink; from emulator.scenarios import scenario;"
    "uplink.Uplink(scenario.load_scenario('paper'), 0, 0, 1)",
)


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail a test that would be skipped")


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    """Fill the kernel cache once, before the workers and their servers would each compile for themselves."""
    if not hasattr(session.config, "workerinput") and session.config.getoption("numprocesses", None):
        for child in [subprocess.Popen([sys.executable, "-c", code], cwd=session.config.rootpath) for code in WARM_UPS]:
            child.wait()


def fail_if_skipped(report, config):
    if report.skipped and config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", f"skipped under --no-skips: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return fail_if_skipped((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return fail_if_skipped((yield), collector.config)
