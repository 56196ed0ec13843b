"""The sidecar's pod, as two processes that share a folder."""

import json

import pytest

from tests.deploy.processes import PATIENCE, run
from tests.deploy.shipped import addresses, read_yaml, start_in_image

POD = read_yaml("sidecar/pod.yaml")["spec"]
(SCHEDULER,), (GATEWAY,) = POD["initContainers"], POD["containers"]
SETTINGS = {each["name"]: each["value"] for each in SCHEDULER["env"]}


def test_both_containers_see_the_socket_at_one_path_and_the_gateway_calls_the_schedulers_address():
    shared = {"name": "socket", "mountPath": SETTINGS["SWIM_SOCKET"].rpartition("/")[0]}
    assert shared in SCHEDULER["volumeMounts"]
    assert shared in GATEWAY["volumeMounts"]
    assert {f"--socket={SETTINGS['SWIM_SOCKET']}", f"--target={SETTINGS['SWIM_LISTEN']}"} <= set(GATEWAY["args"])


@pytest.mark.slow
def test_the_probe_passes_once_it_serves_and_the_gateway_plays_on_the_socket(tmp_path, built_kernels, unused_address):
    probe = SCHEDULER["startupProbe"]["exec"]["command"]
    run(*probe, "--target", unused_address, status=1)
    (tmp_path / "run/swim").mkdir(parents=True)
    with start_in_image(tmp_path, SCHEDULER["args"], SETTINGS) as server:
        bound = addresses(server)
        run(*probe, "--target", bound["listen"])
        moved = f"--target={bound['listen']}", f"--socket={bound['socket']}"
        # Slots long enough for a loaded machine to answer some in time.
        shorter = "--slots=200", "--warmup=0", "--slot-duration=10ms", "--json"
        with start_in_image(tmp_path / "gateway", [*GATEWAY["args"], *moved, *shorter]) as gateway:
            assert gateway.child.wait(PATIENCE) == 0, gateway.output()
    (figures,) = (line for line in gateway.output().splitlines() if line.startswith("{"))
    assert json.loads(figures)["missed_deadlines"] < 200
