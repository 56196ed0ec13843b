"""The Compose stack without containers or Grafana: every panel's query, compared with the emulator's own counts."""

import contextlib
import functools
import json
import math
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import pytest
from prometheus_client.parser import text_string_to_metric_families

from scheduler import Client, Report, ReportError, load_cell
from tests.deploy.processes import ROOT, run, system_tool, wait_for
from tests.deploy.prometheus import Prometheus, fetch, start_prometheus
from tests.deploy.shipped import addresses, alert_rules, dashboard, instructions, read_yaml, start_in_image

pytestmark = pytest.mark.slow

SLOTS = 1500
# This cell's name holds all that a PromQL string would need escaped, whatever its quotes.
SENSORS = 'bob\'s "slow" \\ `sensors` $group 温'
SCENARIOS = {
    "paper": ROOT / "emulator/scenarios/paper.toml",
    "troubled": ROOT / "tests/deploy/troubled.toml",
    "fading": ROOT / "emulator/scenarios/fading.toml",
    SENSORS: ROOT / "tests/deploy/slow-sensors.toml",
    "far-above-bound": ROOT / "tests/deploy/far-above-bound.toml",
}
PANELS = {panel["title"]: panel for panel in dashboard()["panels"] if panel["type"] != "row"}
SERVICES = read_yaml("compose.yaml")["services"]


@dataclass
class Stack:
    """A scheduler on which the scenarios have been played, and the Prometheus that has scraped it."""

    listen: str
    metrics: str
    prometheus: Prometheus
    figures: dict  # the emulator's, by cell
    start: float  # the times of the scrapes just before and just after the emulator's runs
    end: float

    def offered(self):
        """The selector's values by their texts, as Grafana takes them from the lines of a query_result."""
        (variable,) = (each for each in dashboard()["templating"]["list"] if each["name"] == "cell")
        found = self.prometheus.query(re.fullmatch(r"query_result\((.*)\)", variable["query"])[1], time=self.end)
        lines = (", ".join(f'{key}="{value}"' for key, value in each["metric"].items()) for each in found)
        return dict(re.search(variable["regex"].strip("/").replace("(?<", "(?P<"), line).groups() for line in lines)

    def panel(self, title, cell, groups=".*"):
        """What the panel shows at the end, by legend, with the whole run as the rate interval."""
        shown, interval = {}, f"{round(1000 * (self.end - self.start)) + 1}ms"
        for target in PANELS[title]["targets"]:
            expression = target["expr"].replace("${cell:raw}", self.offered()[cell]).replace("${group:regex}", groups)
            expression = expression.replace("$__rate_interval", interval)
            for series in self.prometheus.query(expression, time=self.end):
                legend = target.get("legendFormat", "").replace("{{", "{").replace("}}", "}")
                shown[legend.format(**series["metric"])] = float(series["value"][1])
        return shown

    def stat(self, title, cell):
        return self.panel(title, cell)[""]

    def counts(self, title, cell):
        """The counts behind a panel of rates."""
        return {legend: round(rate * (self.end - self.start)) for legend, rate in self.panel(title, cell).items()}


@pytest.fixture(scope="module")
def stack(tmp_path_factory, built_kernels):
    system_tool("prometheus", "prometheus")
    folder = tmp_path_factory.mktemp("stack")
    with contextlib.ExitStack() as running:
        server = start_in_image(folder / "scheduler", settings=SERVICES["scheduler"]["environment"])
        bound = addresses(running.enter_context(server))
        listen, metrics = bound["listen"], bound["metrics"]
        prometheus = running.enter_context(start_prometheus(folder / "prometheus", metrics))
        client = running.enter_context(Client(listen))

        # The stack's own emulator runs while Prometheus takes 5 s to find its target.
        command = [word.replace("scheduler:50051", listen) for word in SERVICES["emulator"]["command"]]
        with start_in_image(folder / "emulator", command) as emulator:
            played = re.compile(r'^swim_slots_total\{cell="testbed-5g"\} [1-9]\d\d', re.MULTILINE)
            wait_for(lambda: emulator.child.poll() or played.search(fetch(f"http://{metrics}")), "100 slots")
            assert emulator.child.poll() is None, emulator.output()

        # A scrape of each counter at 0 makes a rate over the run exact.
        for name, file in SCENARIOS.items():
            client.create_cell(load_cell(file).replace(name=name))
        start = next_scrape(prometheus)
        with ThreadPoolExecutor(2) as pool:
            figures = dict(zip(SCENARIOS, pool.map(functools.partial(play, listen), SCENARIOS), strict=True))
        with pytest.raises(ReportError):
            client.decide("troubled", Report(0))
        client.decide("troubled", Report(SLOTS, left_source_ids=[10**9]))
        yield Stack(listen, metrics, prometheus, figures, start, next_scrape(prometheus))


def play(target, cell):
    """Run the cell's scenario in the emulator against the scheduler at `target`. Returns the emulator's figures."""
    slots = 12_000 if cell == SENSORS else SLOTS
    options = f"--target={target}", f"--cell={cell}", f"--slots={slots}", "--warmup=0", "--json"
    return json.loads(run("swim-emulator", "run", SCENARIOS[cell], *options).stdout)


def next_scrape(prometheus):
    now = time.time()
    return wait_for(lambda: prometheus.scrape_after(now), "a scrape")


@pytest.mark.parametrize("cell", ["troubled", SENSORS])
@pytest.mark.parametrize("title", PANELS)
def test_every_query_of_a_panel_shows_numbers(stack, title, cell):
    shown = stack.panel(title, cell)
    assert len(shown) >= len(PANELS[title]["targets"])
    assert all(math.isfinite(value) and value >= 0 for value in shown.values())


def test_the_selector_offers_every_cell(stack):
    assert sorted(stack.offered()) == sorted([*SCENARIOS, "testbed-5g"])


def test_a_limit_below_the_sampling_is_shown_as_broken(stack):
    assert [legend for legend, broken in stack.panel("Broken limits", SENSORS).items() if broken] == [
        "meters: sampling"
    ]
    # Of a period of 300 slots, 100 are above 200.
    assert stack.panel("Time above the limit", SENSORS) == {"meters": pytest.approx(1 / 3, abs=0.02)}


def test_ages_and_the_bound_are_the_emulators(stack):
    figures = stack.figures["paper"]
    expected = {"age": figures["total_age"], "bound": figures["bound"], "from sampling": 0}
    assert stack.panel("Total weighted age", "paper") == pytest.approx(expected, rel=1e-3)
    assert stack.stat("Mean age", "paper") == pytest.approx(figures["mean_age"], rel=1e-3)
    assert stack.stat("Age over bound", "paper") == pytest.approx(1 + figures["gap"], rel=1e-3)


def test_the_last_slots_ages_are_near_the_emulators_means(stack):
    figures, shown = stack.figures["paper"], stack.panel("Mean and oldest age", "paper")
    assert shown["mean"] == pytest.approx(figures["mean_age"], rel=0.15)
    assert shown["mean"] < shown["oldest"] <= figures["peak_age"]
    groups = {group["name"]: group["mean_age"] for group in figures["groups"]}
    assert stack.panel("Age by group", "paper") == pytest.approx(groups, rel=0.5)


def test_ages_in_time_are_the_emulators_and_need_a_slot_duration(stack):
    figures = stack.figures[SENSORS]
    assert stack.stat("Mean age in time", SENSORS) == pytest.approx(0.002 * figures["mean_age"], rel=0.02)
    shown = stack.panel("Age by group in time", SENSORS)
    for group in figures["groups"]:
        assert shown[group["name"]] == pytest.approx(0.002 * group["mean_age"], rel=0.05)
    assert stack.panel("Mean age in time", "paper") == stack.panel("Age by group in time", "paper") == {}


def test_the_histogram_shows_a_periodic_sensors_ages_spread_evenly_over_its_period(stack):
    below = {float(edge): rate for edge, rate in stack.panel("Age histogram", SENSORS, "meters").items()}
    assert len(below) > 5
    for edge, rate in below.items():
        assert rate / below[math.inf] == pytest.approx(min(edge / 300, 1), abs=0.1)
    assert stack.panel("Age percentiles by group", SENSORS)["meters, median"] == pytest.approx(150, rel=0.2)


def test_empty_grants_and_the_skill_of_measurements_show_where_there_are_some(stack):
    assert stack.panel("Empty grants", SENSORS)["empty"] == pytest.approx(
        stack.figures[SENSORS]["empty_share"], abs=0.05
    )
    assert stack.panel("How well measurements predict", "fading")["skill"] > 0.05
    assert stack.panel("Empty grants", "paper") == {"empty": 0}
    assert stack.panel("How well measurements predict", "paper") == {"skill": 0}


def test_slots_grants_and_deliveries_are_the_emulators(stack):
    types = stack.figures["paper"]["channel_types"]
    assert stack.counts("Slots", "paper") == {"decided": SLOTS, "substituted": 0}
    assert stack.stat("Late slots", "paper") == 0
    assert stack.counts("Grants", "paper") == pytest.approx({each["name"]: each["grants"] for each in types}, abs=1)
    # The last slot's outcomes were never reported.
    delivered = {each["name"]: each["acks"] / each["grants"] for each in types}
    assert stack.panel("Delivery ratio", "paper") == pytest.approx(delivered, abs=1e-3)
    assert stack.panel("Idle instances", "paper") == pytest.approx({each["name"]: 1 - each["use"] for each in types})
    assert stack.panel("Grants in flight", "paper") == {"in flight": 10}


def test_dual_costs_are_the_emulators(stack):
    figures = stack.figures["paper"]
    names = [each["name"] for each in figures["channel_types"]]
    assert stack.panel("Dual cost", "paper") == pytest.approx(dict(zip(names, figures["dual_costs"], strict=True)))
    assert stack.counts("Table refreshes", "paper") == {"all": pytest.approx(SLOTS / 50, abs=1), "grid misses": 0}


def test_decisions_take_less_than_the_emulators_round_trips(stack):
    shown = stack.panel("Decision time", "paper")
    assert 0 < shown["median"] < stack.figures["paper"]["round_trip_us"]["p50"] * 1e-6
    assert shown["median"] <= shown["p99"] == stack.stat("Decision time, p99", "paper")
    assert 0 < stack.stat("Last report", "paper") < stack.end - stack.start


def test_the_troubles_of_a_scenario_show_in_their_panels(stack):
    assert stack.stat("Dead sources", "troubled") == len(stack.figures["troubled"]["out_of_reach"]) == 2
    assert stack.panel("Sources", "troubled") == {"all": 23, "dead": 2, "overdue": 0}
    changes = stack.counts("Changes and probes", "troubled")
    assert changes["changes"] == 3
    assert changes["probes"] > 0
    assert stack.panel("Feedback delay", "troubled") == {"delay": pytest.approx(3, abs=0.1)}
    assert 0.25 < stack.panel("Model mismatch", "troubled")["mismatch"] < 0.9 - 0.5
    assert 0 < stack.panel("Uncertainty of estimates", "troubled")["deviation"] < 0.05
    grants = sum(stack.counts("Grants", "troubled").values())
    expected = {"not_sent": 0.05 * grants, "expired": 0.02 * grants}
    assert stack.counts("Grants without a result", "troubled") == pytest.approx(expected, rel=0.35)
    assert stack.counts("Rejected reports", "troubled")["stale_slot"] == 1
    assert stack.counts("Ignored parts of reports", "troubled")["stray_removal"] == 1


def test_the_living_weight_leaves_out_the_dead(stack):
    (series,) = stack.prometheus.query('swim_living_weight{cell="troubled"}', time=stack.end)
    assert float(series["value"][1]) == 13 * 3 + 8


@pytest.mark.parametrize(
    "title",
    ["Dead sources", "Model mismatch", "Rejected reports", "Ignored parts of reports", "Server errors"],
)
def test_a_healthy_cell_shows_no_fault(stack, title):
    assert set(stack.panel(title, "paper").values()) == {0}


def test_the_alerts_conditions_tell_the_faulty_cells_from_the_healthy_ones(stack):
    def cells(alert):
        """The played cells for which the alert's condition is true at the end of the run."""
        # However long a loaded machine took, the windows must cover the run.
        expression = re.sub(r"\[\dm\]", "[1h]", alert_rules()[alert]["expr"])
        return {each["metric"]["cell"] for each in stack.prometheus.query(expression, time=stack.end)} & set(SCENARIOS)

    assert cells("SwimDeadSources") == {"troubled"}
    assert cells("SwimModelMismatch") == {"troubled"}
    assert cells("SwimAgeFarAboveBound") == {"far-above-bound"}
    # Against a bound that ignores periods, the slow sensors would look faulty.
    assert stack.stat("Age over bound", SENSORS) < 2
    assert stack.figures[SENSORS]["total_age"] > 10 * stack.figures[SENSORS]["bound"]
    (group,) = stack.prometheus.ask("rules")["groups"]
    assert [rule["name"] for rule in group["rules"]] == list(alert_rules())


def test_the_metrics_pass_promtools_lint(stack):
    promtool = system_tool("promtool", "prometheus")
    assert run(promtool, "check", "metrics", input=fetch(f"http://{stack.metrics}")).stderr == ""


def test_the_docs_list_exactly_the_metrics_served_with_their_labels_and_the_alerts_use_no_other(stack):
    served = {
        family.name + "_total" * (family.type == "counter"): set(family.samples[0].labels) - {"cell", "le"}
        for family in text_string_to_metric_families(fetch(f"http://{stack.metrics}"))
        if family.name.startswith("swim_")
    }
    rows = re.findall(r"^\| `(swim_\w+)` \|([^|]*)\|", (ROOT / "docs/monitoring.md").read_text(), re.MULTILINE)
    assert {name: set(re.findall(r"`(\w+)`", labels)) for name, labels in rows} == served
    used = re.findall(r"swim_\w+", " ".join(rule["expr"] for rule in alert_rules().values()))
    assert {name.removesuffix("_bucket") for name in used} <= served.keys()


def test_the_images_health_check_passes_only_where_a_server_listens(stack, unused_address):
    _, *arguments = json.loads(instructions("HEALTHCHECK")[0].partition("CMD")[2])
    assert run(sys.executable, *arguments, settings={"SWIM_LISTEN": stack.listen}).stderr == ""
    assert "refused" in run(sys.executable, *arguments, settings={"SWIM_LISTEN": unused_address}, status=1).stderr
