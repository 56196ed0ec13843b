"""Which scheduler a run talks to, and the cell that it borrows there."""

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


@dataclass(frozen=True)
class Target:
    """The arguments of `Client`. Without an address it stands for a scheduler that is yet to be started."""

    address: str | None = None
    access: Access = field(default_factory=Access)
    socket: Path | None = None

    def __post_init__(self) -> None:
        if self.address is None and replace(self.access, allow_plaintext=False) != Access():
            raise InputError("the TLS and token options are for a running scheduler; name it with --target")

    def connect(self) -> Client:
        assert self.address is not None
        return self.access.connect(self.address, self.socket)

    @contextlib.contextmanager
    def started(self, scenario: Scenario) -> Iterator["Target"]:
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
        with own_scheduler(*(f"--{key}={value}" for key, value in options.items() if value is not None)) as child:
            yield replace(self, address=child.listen)


@contextlib.contextmanager
def borrowed_cell(client: Client, scenario: Scenario, name: str | None = None) -> Iterator[Scenario]:
    """The scenario under a cell name that is free. A given `name` is cleared first, and its cell stays afterwards."""
    scenario = scenario.with_cell(name=name or f"{scenario.cell.name[:190]}-{uuid.uuid4().hex[:6]}")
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
