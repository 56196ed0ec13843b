"""Which scheduler a run talks to, and the temporary cell that the run uses there."""

import contextlib
import sys
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from emulator.runs.own_scheduler import own_scheduler
from emulator.scenarios.scenario import Scenario
from scheduler.cli.remote import Access
from scheduler.client.calls import Client
from scheduler.errors import InputError, ServiceError

# A temporary cell's name keeps this much of the scenario's, which leaves room for a suffix within the limit on names.
_MAX_NAME_PREFIX = 190
# The random hexadecimal digits of that suffix.
_SUFFIX_DIGITS = 6


@dataclass(frozen=True)
class Target:
    """How to reach a scheduler. Without an address, it stands for one that `started` will start."""

    address: str | None = None
    access: Access = field(default_factory=Access)
    socket: Path | None = None

    def __post_init__(self) -> None:
        has_credentials = replace(self.access, allow_plaintext=False) != Access()
        if self.address is None and has_credentials:
            raise InputError("the TLS and token options are for a running scheduler; name it with --target")

    def connect(self) -> Client:
        assert self.address is not None
        return self.access.connect(self.address, self.socket)

    @contextlib.contextmanager
    def started(self, scenario: Scenario) -> Iterator["Target"]:
        """Yield a target with an address: this one, or that of a new scheduler process that ends with the block."""
        if not scenario.keeps_capacity:
            raise InputError(
                f"the policy {scenario.cell.policy} breaks capacity, so it is not served; "
                "use `run --in-process` or `compare`"
            )
        if self.address is not None:
            yield self
            return
        print("Starting a scheduler. Its first start on a machine compiles for about half a minute.", file=sys.stderr)
        options = {"table-dir": scenario.table_folder, "socket": self.socket, "policy": scenario.own_policy}
        flags = [f"--{key}={value}" for key, value in options.items() if value is not None]
        with own_scheduler(*flags) as child:
            yield replace(self, address=child.listen)


@contextlib.contextmanager
def temporary_cell(client: Client, scenario: Scenario, name: str | None = None) -> Iterator[Scenario]:
    """Yield the scenario under a cell name that is free on the scheduler. The caller creates the cell.

    By default the name is a random one, and its cell is deleted afterwards. If a `name` is given, any cell of that name
    is deleted first, and the new one stays.
    """
    random_name = f"{scenario.cell.name[:_MAX_NAME_PREFIX]}-{uuid.uuid4().hex[:_SUFFIX_DIGITS]}"
    scenario = scenario.with_cell(name=name or random_name)
    if name is not None:
        try:
            client.delete_cell(name)
        except ServiceError as error:
            if error.status != "NOT_FOUND":
                raise
    try:
        yield scenario
    finally:
        if name is None:
            with contextlib.suppress(ServiceError):
                client.delete_cell(scenario.cell.name)
