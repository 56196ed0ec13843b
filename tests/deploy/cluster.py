"""Three replicas behind HAProxy, each started as the Kubernetes manifests start it."""

import contextlib
import itertools
import socket
from typing import NamedTuple

from scheduler import Client, Outcome, Report
from tests.deploy.processes import Process, system_tool
from tests.deploy.shipped import DEPLOY, addresses, container, start_in_image


class Replica(NamedTuple):
    name: str
    process: Process
    listen: str
    metrics: str

    def cells(self):
        with Client(self.listen) as client:
            return set(client.list_cells())


class Cluster(NamedTuple):
    listen: str
    proxy: Process
    replicas: list[Replica]

    def living(self):
        return [each for each in self.replicas if each.process.child.poll() is None]


@contextlib.contextmanager
def start_cluster(folder, scheduler_settings=(), proxy_settings=()):
    """Yields a running Cluster on loopback. The settings are added to the manifests' environment variables."""
    system_tool("haproxy", "haproxy")
    scheduler = container("StatefulSet", "swim-scheduler")
    haproxy = container("Deployment", "swim-proxy")
    with contextlib.ExitStack() as stack:
        servers = {
            name: stack.enter_context(
                start_in_image(folder / name, scheduler["args"], scheduler["env"] | dict(scheduler_settings))
            )
            for name in ("replica-0", "replica-1", "replica-2")
        }
        replicas = [
            Replica(name, server, *map(addresses(server).get, ("listen", "metrics")))
            for name, server in servers.items()
        ]
        # HAProxy inherits the socket, so that nothing else can take its port first.
        with socket.create_server(("127.0.0.1", 0)) as listener:
            moved = {f"swim-{each.name}:50051": each.listen for each in replicas}
            moved["0.0.0.0:50051"] = f"fd@{listener.fileno()}"
            settings = {key: moved[value] for key, value in haproxy["env"].items()} | dict(proxy_settings)
            command = [word.replace("/etc/", f"{DEPLOY}/") for word in haproxy["command"]]
            proxy = stack.enter_context(Process(command, folder / "log", settings, pass_fds=[listener.fileno()]))
            listen = f"127.0.0.1:{listener.getsockname()[1]}"
        yield Cluster(listen, proxy, replicas)


class Radio:
    """One cell's gateway, whose every grant is delivered."""

    def __init__(self, gateway):
        self._gateway = gateway
        self._slots = itertools.count()
        self._granted = []

    def is_served(self, patience):
        """Play a slot, and return whether the scheduler decided it within `patience` seconds."""
        report = Report(next(self._slots))
        report.outcome_source_ids = self._granted
        report.outcome_slots = [report.slot - 1] * len(self._granted)
        report.outcomes = [Outcome.ACK] * len(self._granted)
        assignment = self._gateway.decide(report, patience)
        self._granted = assignment.source_ids.tolist()
        assert len(self._granted) == 10
        return not assignment.fallback
