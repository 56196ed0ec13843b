"""Reading the files of deploy/, and running the commands in them outside a container."""

import json
import os
import re
import shlex
from pathlib import Path

import grpc
import yaml
from grpc_health.v1 import health_pb2, health_pb2_grpc

from tests.deploy.processes import ROOT, Process

DEPLOY = ROOT / "deploy"
FREE_PORTS = {"SWIM_LISTEN": "127.0.0.1:0", "SWIM_METRICS": "127.0.0.1:0", "SWIM_JSON": "true"}
# This machine's cache stands in for the one that the image's build fills.
KERNELS = Path(os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")


def read_yaml(name):
    return yaml.safe_load((DEPLOY / name).read_text())


def dashboard():
    return json.loads((DEPLOY / "grafana/dashboards/swim.json").read_text())


def alert_rules():
    return {rule["alert"]: rule for rule in read_yaml("prometheus/alerts.yml")["groups"][0]["rules"]}


def manifests():
    """Every Kubernetes object, by kind and name."""
    texts = [(DEPLOY / name).read_text() for name in read_yaml("kustomization.yaml")["resources"]]
    return {(each["kind"], each["metadata"]["name"]): each for text in texts for each in yaml.safe_load_all(text)}


def container(kind, name):
    """The only container of a Kubernetes object, with its `env` as a dictionary."""
    (only,) = manifests()[kind, name]["spec"]["template"]["spec"]["containers"]
    return only | {"env": {each["name"]: each["value"] for each in only["env"]}}


def instructions(keyword):
    """The arguments of each of the Dockerfile's instructions of one kind."""
    text = (DEPLOY / "image/Dockerfile").read_text().replace("\\\n", "")
    return re.findall(rf"^{keyword} (.*)", text, re.MULTILINE)


def image_settings():
    return dict(word.split("=", 1) for line in instructions("ENV") for word in shlex.split(line))


def in_container(value):
    """Whether this is a path in the container. A file that a test made stands for a mounted one."""
    return value.startswith("/") and not os.path.isfile(value)


def start_in_image(folder, command=None, settings=()):
    """Start `command`, or else the image's own, through the entry point, with `folder` as the container's root."""
    folder.mkdir(exist_ok=True)
    settings = image_settings() | dict(settings)
    # For another processor, the kernels would compile again.
    del settings["PATH"], settings["NUMBA_CPU_NAME"]
    settings = {key: f"{folder}{value}" if in_container(value) else value for key, value in settings.items()}
    shell, script = json.loads(*instructions("ENTRYPOINT"))
    command = [shell, f"{DEPLOY}/image{script}", *(command or json.loads(*instructions("CMD")))]
    return Process(command, folder / "log", settings | FREE_PORTS | {"IMAGE_KERNELS": str(KERNELS)})


def addresses(server):
    """Wait until a server that was given FREE_PORTS is ready, and return the addresses that it has bound."""
    return json.loads(server.wait_for_output(r'^\{"listen".*\}$')[0])


def is_serving(address, service=""):
    """Whether the health service says SERVING, which is what a Kubernetes gRPC probe asks."""
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service=service), timeout=30)
    return answer.status == health_pb2.HealthCheckResponse.SERVING
