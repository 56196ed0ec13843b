"""Gateways that are connected before a test goes on."""

import contextlib

from scheduler import Gateway
from tests.service.servers import PATIENCE


@contextlib.contextmanager
def connected(client, cell, **options):
    with Gateway(client, cell, **options) as gateway:
        gateway.wait_until_connected(PATIENCE)
        yield gateway


def patiently(gateway):
    """A function that decides a report, and waits long enough that only a real failure gives the fallback."""
    return lambda report: gateway.decide(report, PATIENCE)
