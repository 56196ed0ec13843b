"""The image, as far as it can be tried without a container engine."""

import json
import tomllib

import pytest

from tests.deploy.processes import PATIENCE, ROOT, lint_tool, run
from tests.deploy.shipped import DEPLOY, addresses, container, image_settings, instructions, manifests, start_in_image


def test_hadolint_finds_nothing():
    assert run(lint_tool("hadolint"), DEPLOY / "image/Dockerfile").stdout == ""


def test_the_build_context_holds_all_that_the_build_reads():
    allowed = [line[1:] for line in (ROOT / ".dockerignore").read_text().splitlines() if line.startswith("!")]
    context = {str(path.relative_to(ROOT)) for pattern in allowed for path in ROOT.glob(pattern)}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    copied = {line.split()[0] for line in instructions("COPY") if not line.startswith(("--from", ". "))}
    assert {"pyproject.toml", project["project"]["readme"], *packages, *copied} <= context


def test_it_runs_as_the_unprivileged_user_that_kubernetes_expects():
    pod = manifests()["StatefulSet", "swim-scheduler"]["spec"]["template"]["spec"]["securityContext"]
    assert pod["runAsUser"] > 0
    assert instructions("USER") == [f"{pod['runAsUser']}:{pod['runAsGroup']}"]


def test_it_refuses_plain_text_unless_told():
    # The refusal comes before any port is opened.
    settings = {"SWIM_LISTEN": image_settings()["SWIM_LISTEN"], "SWIM_METRICS": "off"}
    assert "--allow-plaintext" in run(*json.loads(*instructions("CMD")), settings=settings, status=2).stderr


@pytest.mark.slow
def test_it_starts_without_compiling_and_stops_cleanly_on_sigterm(tmp_path, built_kernels):
    settings = container("StatefulSet", "swim-scheduler")["env"] | {"NUMBA_DEBUG_CACHE": "1"}
    with start_in_image(tmp_path, settings=settings) as server:
        addresses(server)
        server.child.terminate()
        assert server.child.wait(PATIENCE) == 0
    assert f"data loaded from '{tmp_path}/tmp/kernels" in server.output()
    assert "data saved" not in server.output()


def test_without_a_writable_folder_the_entry_point_says_so_and_goes_on(tmp_path):
    (tmp_path / "tmp").write_text("a file, so that not even root can make a folder below it")
    with start_in_image(tmp_path, ["echo", "started"]) as process:
        assert process.child.wait(PATIENCE) == 0
    assert process.output().endswith("mount a tmpfs on /tmp.\nstarted\n")
