#include "wire.h"

#include <algorithm>

#include "scheduler/v1/scheduler.pb.h"

namespace swim::wire {
namespace {

namespace pb = scheduler::v1;

Status unreadable(const char* what) { return {"INTERNAL", std::string("the scheduler's ") + what + " cannot be read"}; }

template <typename Field, typename Values>
void fill(Field* field, const Values& values) {
  field->Resize(static_cast<int>(values.size()), {});
  std::copy(values.begin(), values.end(), field->begin());
}

pb::Learning learning_of(const Group& group) {
  switch (group.learning) {
    case Learning::off:
      return pb::LEARNING_OFF;
    case Learning::group:
      return pb::LEARNING_GROUP;
    case Learning::source:
      return pb::LEARNING_SOURCE;
    case Learning::automatic:
      break;
  }
  return group.success.empty() ? pb::LEARNING_GROUP : pb::LEARNING_OFF;
}

// Without sources, and with defaults filled in as GetCell fills them, so that the two can be compared.
pb::Cell definition_of(const Cell& cell) {
  pb::Cell message;
  message.set_name(cell.name);
  for (const ChannelType& type : cell.channel_types) {
    pb::ChannelType& added = *message.add_channel_types();
    added.set_name(type.name);
    added.set_count(type.count);
  }
  for (const Group& group : cell.groups) {
    pb::Group& added = *message.add_groups();
    added.set_name(group.name);
    fill(added.mutable_success(), group.success);
    added.set_weight(group.weight);
    added.set_learning(learning_of(group));
    if (group.sample_period) added.set_sample_period(*group.sample_period);
  }
  message.set_policy(cell.policy);
  if (cell.slot_duration) message.set_slot_duration(*cell.slot_duration);
  if (cell.epoch_slots) message.set_epoch_slots(*cell.epoch_slots);
  message.set_cost_step(cell.cost_step);
  fill(message.mutable_initial_costs(), cell.initial_costs);
  message.set_grant_expiry_slots(cell.grant_expiry_slots);
  message.set_wait_for_refresh(cell.wait_for_refresh);
  message.set_index_table(cell.index_table);
  return message;
}

Status status_of(const pb::Rejection& message) {
  const auto code = pb::RejectionCode_IsValid(message.code()) ? message.code() : pb::REJECTION_CODE_UNSPECIFIED;
  return {pb::RejectionCode_Name(code).substr(std::string_view("REJECTION_CODE_").size()),
          "the report of slot " + std::to_string(message.slot()) + " was rejected: " + message.message()};
}

}  // namespace

Response parse_response(std::string_view bytes) {
  const auto failure = [](Status status) { return Response{Response::Kind::failure, {}, std::move(status)}; };
  pb::ScheduleResponse message;
  if (!message.ParseFromArray(bytes.data(), static_cast<int>(bytes.size()))) return failure(unreadable("response"));
  if (message.has_rejection()) return failure(status_of(message.rejection()));
  if (message.has_ended()) {
    return failure(
        {message.ended().status().empty() ? "UNKNOWN" : message.ended().status(), message.ended().message()});
  }
  if (!message.has_assignment()) return {message.has_opened() ? Response::Kind::opened : Response::Kind::unknown};

  const pb::Assignment& lists = message.assignment();
  const int count = lists.source_ids_size();
  if (lists.channel_types_size() != count || lists.instances_size() != count) return failure(unreadable("assignment"));
  Response response{Response::Kind::assignment, {lists.slot(), /*late=*/false}};
  for (int i = 0; i < count; ++i) {
    response.assignment.grants.push_back({lists.source_ids(i), lists.channel_types(i), lists.instances(i)});
  }
  return response;
}

std::string opening_request(const std::string& cell, std::uint64_t gateway_id, bool resumes, bool restart_slots) {
  pb::ScheduleRequest request;
  request.set_cell(cell);
  request.set_restart_slots(restart_slots);
  request.set_gateway_id(gateway_id);
  request.set_resumes(resumes);
  return request.SerializeAsString();
}

std::string get_cell_request(const std::string& cell) {
  pb::GetCellRequest request;
  request.set_name(cell);
  return request.SerializeAsString();
}

std::string snapshot_request(const std::string& cell) {
  pb::GetSnapshotRequest request;
  request.set_name(cell);
  return request.SerializeAsString();
}

std::string create_cell_request(const Cell& cell, const Members& members) {
  pb::CreateCellRequest request;
  *request.mutable_cell() = definition_of(cell);
  for (const auto& [source, group] : members) {
    request.mutable_cell()->mutable_groups(static_cast<int>(group))->add_source_ids(source);
  }
  return request.SerializeAsString();
}

std::string update_cell_request(const Cell& cell, std::uint64_t gateway_id) {
  pb::UpdateCellRequest request;
  *request.mutable_cell() = definition_of(cell);
  request.set_keep_sources(true);
  request.set_gateway_id(gateway_id);
  return request.SerializeAsString();
}

Status read_cell(const std::string& bytes, const Cell& ours, Members& members, bool& same) {
  pb::GetCellResponse response;
  if (!response.ParseFromString(bytes)) return unreadable("cell");
  pb::Cell& theirs = *response.mutable_cell();
  members.clear();
  for (int group = 0; group < theirs.groups_size(); ++group) {
    for (const SourceId source : theirs.groups(group).source_ids()) {
      members.push_back({source, static_cast<std::uint32_t>(group)});
    }
    theirs.mutable_groups(group)->clear_source_ids();
  }
  theirs.DiscardUnknownFields();
  same = theirs.SerializeAsString() == definition_of(ours).SerializeAsString();
  return {};
}

Status read_snapshot(const std::string& bytes, Snapshot& snapshot) {
  pb::GetSnapshotResponse message;
  if (!message.ParseFromString(bytes)) return unreadable("snapshot");
  const int count = message.source_ids_size();
  if (message.groups_size() != count || message.ages_size() != count || message.dead_size() != count) {
    return unreadable("snapshot");
  }
  snapshot.dual_costs.assign(message.dual_costs().begin(), message.dual_costs().end());
  snapshot.estimates.assign(message.estimates().begin(), message.estimates().end());
  snapshot.trials.assign(message.trials().begin(), message.trials().end());
  snapshot.sources.clear();
  for (int i = 0; i < count; ++i) {
    snapshot.sources.push_back({message.source_ids(i), message.groups(i), message.ages(i), message.dead(i)});
  }
  return {};
}

}  // namespace swim::wire
