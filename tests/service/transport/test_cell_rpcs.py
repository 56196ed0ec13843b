import grpc
import numpy as np
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

from scheduler import ChannelType, Engine, Group, InputError, Report, load_grid
from scheduler.files.grid_file import save_grid
from scheduler.model.cell import known_success
from scheduler.policies.grid import build_grid
from scheduler.rpc import wire
from scheduler.v1 import scheduler_pb2 as pb
from scheduler.v1.scheduler_pb2_grpc import SchedulerServiceStub
from tests.service.cells import Radio, ages_of, learning_cell, members_of, small_cell
from tests.service.serving import refused


def test_a_cell_is_created_read_listed_and_deleted(client):
    cell = small_cell("Halle Süd/1 ☃", policy="max-weight", cost_step=0.0, initial_costs=(0, 2), grant_expiry_slots=9)
    assert client.create_cell(cell)
    assert client.get_cell(cell.name) == cell
    assert cell.name in client.list_cells()
    client.delete_cell(cell.name)
    assert cell.name not in client.list_cells()


def test_creating_an_identical_cell_changes_nothing(client, cell):
    client.decide(cell.name, Report(0, age_source_ids=[1], ages=[40], left_source_ids=[2]))
    assert not client.create_cell(cell)
    assert not client.create_cell(client.get_cell(cell.name))
    ages = ages_of(client.snapshot(cell.name))
    assert (ages[1], 2 in ages) == (40, False)


def test_a_different_cell_of_the_same_name_is_refused(client, cell):
    with refused("ALREADY_EXISTS", cell.name):
        client.create_cell(cell.replace(policy="max-age"))
    assert client.get_cell(cell.name) == cell


@pytest.mark.parametrize("method", ["get_cell", "delete_cell", "snapshot", "stream"])
def test_an_unknown_cell_is_not_found(client, method):
    with refused("NOT_FOUND", "'nowhere'"):
        getattr(client, method)("nowhere")


def test_absent_fields_take_their_defaults(client, channel):
    cell = pb.Cell(name="bare", channel_types=[pb.ChannelType(name="a")], groups=[pb.Group(name="g")])
    SchedulerServiceStub(channel).CreateCell(pb.CreateCellRequest(cell=cell))
    read = client.get_cell("bare")
    assert (read.policy, read.channel_types[0].count, read.groups[0].learn) == ("swim", 1, "group")
    assert len(client.decide("bare", Report(0))) == 0


@pytest.mark.parametrize(
    ("group", "cause"),
    [
        ({"success": [90, 70]}, "percentage"),
        ({"success": [float("nan"), 1]}, "success"),
        ({"success": [0.5]}, "1 values for 2"),
        ({"source_ids": [1]}, "source id 1"),
        ({"weight": 0}, "weight"),
        ({"learning": 9}, "learn"),
    ],
)
def test_an_invalid_cell_is_refused_with_its_cause(client, channel, group, cause):
    cell = wire.cell_to_proto(small_cell())
    cell.groups.add(name="bad", **group)
    with pytest.raises(grpc.RpcError, match=f"(?s)INVALID_ARGUMENT.*{cause}"):
        SchedulerServiceStub(channel).CreateCell(pb.CreateCellRequest(cell=cell))
    assert cell.name not in client.list_cells()


def test_the_relaxed_policy_is_not_served(client, cell):
    with pytest.raises(InputError, match="relaxed"):
        client.create_cell(small_cell(policy="relaxed"))
    with pytest.raises(InputError, match="relaxed"):
        client.update_cell(cell.replace(policy="relaxed"))


def test_an_update_applies_in_mid_stream_and_keeps_ages(client, cell):
    radio = Radio(cell)
    with client.stream(cell.name) as stream:
        radio.play(stream.decide, 25)
        radio.told = cell.replace(channel_types=[ChannelType(name="low", count=5), ChannelType(name="high", count=0)])
        client.update_cell(radio.told, keep_sources=True)
        assert [len(grants) for grants in radio.play(stream.decide, 2)] == [5, 5]
    assert ages_of(client.snapshot(cell.name)) == radio.ages_before


def test_an_update_replaces_the_sources_unless_told_to_keep_them(client, cell):
    changed = cell.replace(groups=[Group(name="far", source_ids=(77,), success=(0.5, 0.5))])
    client.update_cell(changed, keep_sources=True)
    assert members_of(client.get_cell(cell.name)) == {10: 0, 11: 0, 12: 0}
    client.update_cell(changed)
    assert client.get_cell(cell.name) == changed


def test_a_refused_update_changes_nothing(client, cell):
    with pytest.raises(InputError, match="channel types must stay"):
        client.update_cell(cell.replace(channel_types=cell.channel_types[::-1]))
    assert client.get_cell(cell.name) == cell


def test_a_snapshot_has_estimates_for_groups_and_for_sources_learned_alone(client):
    client.create_cell(cell := learning_cell())
    with client.stream(cell.name) as stream:
        Radio(small_cell(), cell).play(stream.decide, 300)
    estimates = client.snapshot(cell.name).estimates
    assert estimates.shape == (2 + 4, 2)
    assert estimates[1, 0] == pytest.approx(0.5, abs=0.1)


def test_health_and_reflection_know_the_service(channel):
    for name in ("", wire.SERVICE_NAME):
        answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service=name))
        assert answer.status == answer.SERVING
    database = ProtoReflectionDescriptorDatabase(channel)
    assert wire.SERVICE_NAME in database.get_services()
    assert database.FindFileContainingSymbol(wire.SERVICE_NAME).package == "scheduler.v1"


@pytest.fixture(scope="module")
def table(table_dir):
    levels = np.linspace([0.0, 0.0], [40.0, 40.0], 5, axis=1)
    save_grid(build_grid(known_success(small_cell()), np.array([1.0, 2.0]), levels, lambda: None), table_dir / "a.npz")
    return table_dir / "a.npz"


def test_a_cell_is_served_from_its_index_table(server, client, table):
    client.create_cell(cell := small_cell(index_table=table.name))
    with client.stream(cell.name) as stream:
        assert Radio(cell).play(stream.decide, 100) == Radio(cell).play(Engine(cell, grid=load_grid(table)).decide, 100)
    assert server.metric("swim_grid_misses_total", cell=cell.name) == 0


def test_a_corrupt_index_table_is_refused_by_name(client, table):
    table.with_name("cut.npz").write_bytes(table.read_bytes()[:-300])
    with pytest.raises(InputError, match=r"cut\.npz.*damaged"):
        client.create_cell(small_cell(index_table="cut.npz"))


def test_an_index_table_for_other_probabilities_is_refused_by_name(client, table):
    with pytest.raises(InputError, match=r"a\.npz.*other probabilities"):
        client.create_cell(small_cell(index_table=table.name, groups=[Group(name="g", success=(0.2, 0.3))]))


def test_an_index_table_is_only_looked_for_in_the_table_folders(client, table):
    with pytest.raises(InputError, match="plain file name"):
        client.create_cell(small_cell(index_table=f"../{table.parent.name}/{table.name}"))
