"""The files that nothing here can run: they pass their checkers, and agree with each other."""

import inspect
import itertools
import json
import re
import tomllib

import pytest

from scheduler.cli.commands.serve import serve
from tests.deploy.processes import ROOT, lint_tool, run, system_tool
from tests.deploy.shipped import DEPLOY, container, dashboard, image_settings, manifests, read_yaml

SERVICES = read_yaml("compose.yaml")["services"]


def mounted(service, path):
    """The file of ours that a Compose service sees at `path`."""
    mounts = [volume.split(":")[:2] for volume in SERVICES[service]["volumes"]]
    ((ours, theirs),) = (mount for mount in mounts if path.startswith(mount[1]))
    return DEPLOY / (ours + path.removeprefix(theirs))


def test_the_manifests_follow_the_kubernetes_schema():
    files = [DEPLOY / name for name in read_yaml("kustomization.yaml")["resources"]]
    assert set(files) == set((DEPLOY / "kubernetes").iterdir())
    checked = run(lint_tool("kubernetes-validate"), "--strict", *files, DEPLOY / "sidecar/pod.yaml")
    assert checked.stdout.count("passed") == len(manifests()) + 1


def test_the_proxy_has_a_service_for_each_replica():
    replicas = manifests()["StatefulSet", "swim-scheduler"]["spec"]["replicas"]
    settings, pods = container("Deployment", "swim-proxy")["env"], []
    for variable in re.findall(r"REPLICA_\d+", (DEPLOY / "haproxy/haproxy.cfg").read_text()):
        name, port = settings[variable].split(":")
        service = manifests()["Service", name]["spec"]
        assert service["ports"][0]["port"] == int(port)
        pods += service["selector"].values()
    assert pods == [f"swim-scheduler-{number}" for number in range(replicas)]


def test_the_probes_ask_the_images_port_and_outlast_a_cold_start():
    scheduler = container("StatefulSet", "swim-scheduler")
    ports = {scheduler[probe]["grpc"]["port"] for probe in ("startupProbe", "readinessProbe", "livenessProbe")}
    assert [f"0.0.0.0:{port}" for port in ports] == [image_settings()["SWIM_LISTEN"]]
    assert scheduler["startupProbe"]["periodSeconds"] * scheduler["startupProbe"]["failureThreshold"] >= 300


def test_the_manifests_name_the_projects_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert read_yaml("kustomization.yaml")["images"][0]["newTag"] == version
    assert container("StatefulSet", "swim-scheduler")["image"] == f"swim-scheduler:{version}"
    assert set(re.findall(r"image: (.*)", (DEPLOY / "sidecar/pod.yaml").read_text())) == {f"swim-scheduler:{version}"}


def test_images_from_elsewhere_have_a_fixed_version():
    images = [container("Deployment", "swim-proxy")["image"], *(each.get("image") for each in SERVICES.values())]
    assert all(re.search(r":v?\d+\.\d+\.\d+$", image) for image in images if image)


def test_haproxy_accepts_its_configuration_without_a_warning():
    assert run(system_tool("haproxy", "haproxy"), "-c", "-dW", "-f", DEPLOY / "haproxy/haproxy.cfg").stderr == ""


def test_compose_publishes_on_loopback_only_and_keeps_file_systems_read_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}
    assert all(service["read_only"] and "/tmp" in service["tmpfs"] for service in SERVICES.values())


def test_grafana_is_provisioned_with_the_dashboard_and_the_stacks_prometheus():
    (provider,) = read_yaml(mounted("grafana", "/etc/grafana/provisioning/dashboards/swim.yaml"))["providers"]
    home = mounted("grafana", SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"])
    assert list(mounted("grafana", provider["options"]["path"]).iterdir()) == [home]
    assert json.loads(home.read_text()) == dashboard()

    (source,) = read_yaml(mounted("grafana", "/etc/grafana/provisioning/datasources/prometheus.yaml"))["datasources"]
    options = dict(option.split("=") for option in SERVICES["prometheus"]["command"])
    assert source["url"] == "http://" + options["--web.listen-address"].replace("0.0.0.0", "prometheus")
    config = read_yaml(mounted("prometheus", options["--config.file"]))
    assert source["jsonData"]["timeInterval"] == config["global"]["scrape_interval"]


def test_the_dashboard_declares_every_variable_that_it_uses():
    declared = {variable["name"] for variable in dashboard()["templating"]["list"]}
    assert set(re.findall(r"\$\{?(\w+)", json.dumps(dashboard()))) == declared | {"__rate_interval", "__all"}


def test_panels_have_their_own_ids_titles_and_places():
    panels = dashboard()["panels"]
    assert len({panel["id"] for panel in panels}) == len({panel["title"] for panel in panels}) == len(panels)
    squares = [
        square
        for place in (panel["gridPos"] for panel in panels)
        for square in itertools.product(
            range(place["x"], place["x"] + place["w"]), range(place["y"], place["y"] + place["h"])
        )
    ]
    assert len(set(squares)) == len(squares)
    assert max(x for x, _ in squares) < 24


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("prometheus.yml", inspect.signature(serve).parameters["metrics"].default),
        ("compose.yml", image_settings()["SWIM_METRICS"].replace("0.0.0.0", "scheduler")),
    ],
)
def test_prometheus_scrapes_where_the_scheduler_serves(name, target):
    run(system_tool("promtool", "prometheus"), "check", "config", DEPLOY / "prometheus" / name)
    assert read_yaml(f"prometheus/{name}")["scrape_configs"][0]["static_configs"] == [{"targets": [target]}]
