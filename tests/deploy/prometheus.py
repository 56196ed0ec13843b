"""A real Prometheus, started as the Compose stack starts it."""

import contextlib
import json
import shutil
import urllib.parse
import urllib.request

import yaml

from tests.deploy.processes import Process, system_tool
from tests.deploy.shipped import DEPLOY, read_yaml


def fetch(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=60) as response:
        return response.read().decode()


class Prometheus:
    def __init__(self, address):
        self._address = address

    def ask(self, path, **parameters):
        return json.loads(fetch(f"http://{self._address}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"))["data"]

    def query(self, expression, **parameters):
        return self.ask("query", query=expression, **parameters)["result"]

    def scrape_after(self, moment):
        """The time of the latest good scrape, if it began after `moment`."""
        times = [float(each["value"][1]) for each in self.query("timestamp(swim_cells)")]
        return next((time for time in times if time > moment), None)


@contextlib.contextmanager
def start_prometheus(folder, target):
    """Yields a Prometheus that scrapes `target` in place of the stack's scheduler, and at a shorter interval."""
    program = system_tool("prometheus", "prometheus")
    service = read_yaml("compose.yaml")["services"]["prometheus"]
    shutil.copytree(DEPLOY / "prometheus", folder / "etc/prometheus")
    config = yaml.safe_load((DEPLOY / "prometheus/compose.yml").read_text().replace("scheduler:9464", target))
    # The interval is also a scrape's timeout, so it leaves room for a loaded machine.
    config["global"]["scrape_interval"] = "2s"
    (folder / "etc/prometheus/compose.yml").write_text(yaml.safe_dump(config))
    options = [each.replace("=/", f"={folder}/").replace("0.0.0.0:9090", "127.0.0.1:0") for each in service["command"]]
    with Process([program, *options], folder / "log") as process:
        process.wait_for_output("Server is ready")
        yield Prometheus(process.wait_for_output(r'"Listening on" address=(\S+)\s')[1])
