"""Builds the scenario program and runs it beside a scheduler. compare.py and the tests share it."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from emulator.runs.own_scheduler import own_scheduler
from scheduler.errors import InputError, ServiceError

HERE = Path(__file__).resolve().parent
BUILD = HERE.parents[1] / "build" / "ns3"
SCENARIO = BUILD / "lte-sensors"
LATER_NS3 = "3.44.post0"  # PyPI's wheel, which holds headers and libraries
LATER_BUILD = BUILD.with_name(f"ns3-{LATER_NS3}")
STOCK = "--scheduler=ns3::TunedRrFfMacScheduler"
OUTAGE_INTERVAL = 0.1  # the seconds that each figure of an outage covers

# Debian's packages, each with a program or a header that it brings.
_PROGRAMS = {"cmake": "cmake", "make": "make", "g++": "g++", "pkg-config": "pkg-config"}
_HEADERS = {"libns3-dev": "ns3/lte-helper.h", "libgrpc++-dev": "grpcpp/grpcpp.h"}


class Figures(NamedTuple):
    """A line of the scenario's output: an interval, with `until`, or the whole run."""

    mean_age_ms: float
    until: float | None = None
    stand_in_subframes: int = 0
    device_ages_ms: list[float] | None = None
    most_grants: int = 0
    widths: list[int] | None = None
    dual_costs: list[float] | None = None


def missing_packages() -> list[str]:
    prefixes = [prefix for prefix in os.environ.get("CMAKE_PREFIX_PATH", "").split(os.pathsep) if prefix]

    def has_header(header: str) -> bool:
        if any(Path(prefix, "include", header).exists() for prefix in prefixes):
            return True
        if not shutil.which("g++"):
            return Path("/usr/include", header).exists()
        probe = f"#if !__has_include(<{header}>)\n#error\n#endif\n"
        return subprocess.run(["g++", "-E", "-xc++", "-"], input=probe, text=True, capture_output=True).returncode == 0

    return [package for package, program in _PROGRAMS.items() if not shutil.which(program)] + [
        package for package, header in _HEADERS.items() if not has_header(header)
    ]


def cores() -> int:
    return len(os.sched_getaffinity(0))


def _run(what: str, *command: object) -> None:
    done = subprocess.run([*map(str, command)], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if done.returncode:
        raise InputError(f"{what} failed:\n{done.stdout}")


def build(target: str = "all", folder: Path = BUILD, settings: Iterable[str] = ()) -> None:
    if missing := missing_packages():
        raise InputError(f"some Debian packages are missing; run: sudo apt-get install {' '.join(missing)}")
    jobs = os.environ.get("CMAKE_BUILD_PARALLEL_LEVEL", cores())
    _run("the build", "cmake", "-S", HERE, "-B", folder, *settings)
    _run("the build", "cmake", "--build", folder, "--target", target, "--parallel", jobs)


def build_on_later_ns3() -> None:
    """Builds the scenario in LATER_BUILD as for a user's own ns-3, without optimising, since its run is short."""
    wheel = LATER_BUILD / "wheel"
    if not wheel.exists():
        # None of its Python is used, so the wheel for one version serves all.
        pip = sys.executable, "-m", "pip", "install", "--no-deps", "--no-compile", "--python-version=3.11"
        _run("the download of ns-3", *pip, "--only-binary=:all:", f"--target={wheel}", f"ns3=={LATER_NS3}")
    build(SCENARIO.name, LATER_BUILD, [f"-DCMAKE_PREFIX_PATH={wheel / 'ns3'}", "-DCMAKE_BUILD_TYPE=None"])


def attribute(name: str, value: object) -> str:
    """The option that sets an attribute of the adapter, or one that it inherits."""
    owner = {"SrsOffset": "TunedRr", "MaxGrants": "TunedRr", "HarqEnabled": "Rr"}.get(name, "Swim")
    return f"--ns3::{owner}FfMacScheduler::{name}={value}"


class Scheduler(NamedTuple):
    target: str
    socket: Path
    pid: int

    @property
    def options(self) -> list[str]:
        return [attribute("Target", self.target), attribute("Socket", self.socket)]


@contextlib.contextmanager
def start_scheduler(replacing: Scheduler | None = None) -> Iterator[Scheduler]:
    """Run a scheduler process, on the address and the socket of `replacing` if that is given."""
    with tempfile.TemporaryDirectory() as folder:
        socket = replacing.socket if replacing else Path(folder, "slots")
        address = [f"--listen={replacing.target}"] if replacing else []
        with own_scheduler(f"--socket={socket}", *address) as scheduler:
            yield Scheduler(scheduler.listen, socket, scheduler.pid)


@contextlib.contextmanager
def _running(
    options: Iterable[str], program: Path = SCENARIO
) -> Iterator[tuple[subprocess.Popen[str], Iterator[Figures]]]:
    """Start the scenario, and yield its process and its lines of output. Raises ServiceError if it fails."""
    command = [str(program), *options]
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, text=True) as process,
    ):
        assert process.stdout is not None
        try:
            yield process, (Figures(**json.loads(line)) for line in process.stdout)
        except BaseException:
            process.kill()
            raise
        if process.wait():
            log.seek(0)
            raise ServiceError("ABORTED", f"{' '.join(command)} failed:\n{log.read().strip()}")


def simulate(*options: str, program: Path = SCENARIO) -> Figures:
    with _running(options, program) as (_, lines):
        figures = list(lines)
    return figures[-1]


def simulate_outage(*options: str, killed: float, restarted: float) -> list[Figures]:
    """Run the scenario through an outage, and return the figures of each interval.

    The scheduler is killed at the measured second `killed`, and a new one without stored state starts at `restarted`.
    """
    intervals = []
    with contextlib.ExitStack() as stack:
        first = stack.enter_context(start_scheduler())
        process, lines = stack.enter_context(_running([*first.options, *options, f"--interval={OUTAGE_INTERVAL}"]))
        for figures in lines:
            if figures.until is None:
                continue
            intervals.append(figures)
            if figures.until == killed:
                os.kill(first.pid, signal.SIGKILL)
            if figures.until == restarted:
                # Simulated time stands still meanwhile, so that a slow machine does not lengthen the outage.
                process.send_signal(signal.SIGSTOP)
                stack.enter_context(start_scheduler(replacing=first))
                process.send_signal(signal.SIGCONT)
    return intervals
