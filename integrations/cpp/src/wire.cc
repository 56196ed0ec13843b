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

void write_outcomes(const std::vector<Outcome>& outcomes, pb::Report& message) {
  const bool aged = std::any_of(outcomes.begin(), outcomes.end(), [](const Outcome& each) { return each.sample_age; });
  for (const Outcome& outcome : outcomes) {
    message.add_outcome_slots(outcome.slot);
    message.add_outcome_source_ids(outcome.source);
    message.add_outcomes(static_cast<pb::Outcome>(outcome.result));
    if (aged) message.add_sample_ages(outcome.sample_age.value_or(0));
    if (outcome.channel_type) message.add_outcome_channel_types(*outcome.channel_type);
  }
}

void write_report(const Report& report, pb::Report& message) {
  message.set_slot(report.slot);
  fill(message.mutable_left_source_ids(), report.leaves);
  for (const auto& [source, group] : report.joins) {
    message.add_joined_source_ids(source);
    message.add_joined_groups(group);
  }
  write_outcomes(report.outcomes, message);
  for (const auto& [source, age] : report.ages) {
    message.add_age_source_ids(source);
    message.add_ages(age);
  }
  if (report.ages_slot) message.set_ages_slot(*report.ages_slot);
  fill(message.mutable_quality_source_ids(), report.quality_source_ids);
  fill(message.mutable_quality(), report.quality);
  if (report.quality_slot) message.set_quality_slot(*report.quality_slot);
  fill(message.mutable_empty_source_ids(), report.empty_source_ids);
  if (report.usable) {
    pb::UsableInstances& usable = *message.mutable_usable();
    for (const auto& [type, instance] : *report.usable) {
      usable.add_channel_types(type);
      usable.add_instances(instance);
    }
  }
}

Response failure(Status status) { return {Response::Kind::failure, {}, std::move(status)}; }

Response read_assignment(const pb::Assignment& message) {
  const int count = message.source_ids_size();
  if (message.channel_types_size() != count || message.instances_size() != count) {
    return failure(unreadable("assignment"));
  }
  Response response{Response::Kind::assignment, {message.slot(), /*late=*/false}};
  response.assignment.grants.reserve(static_cast<std::size_t>(count));
  for (int i = 0; i < count; ++i) {
    response.assignment.grants.push_back({message.source_ids(i), message.channel_types(i), message.instances(i)});
  }
  return response;
}

Response read_rejection(const pb::Rejection& message) {
  const auto code = pb::RejectionCode_IsValid(message.code()) ? message.code() : pb::REJECTION_CODE_UNSPECIFIED;
  return failure({pb::RejectionCode_Name(code).substr(std::string_view("REJECTION_CODE_").size()),
                  "the report of slot " + std::to_string(message.slot()) + " was rejected: " + message.message()});
}

}  // namespace

struct Codec::Messages {
  pb::ScheduleRequest request;
  pb::ScheduleResponse response;
};

Codec::Codec() : messages_(std::make_unique<Messages>()) {}
Codec::~Codec() = default;

void Codec::write(const Request& request, std::string& bytes) {
  pb::Report& report = *messages_->request.mutable_report();
  report.Clear();
  write_report(request.report, report);
  for (const auto& [slot, grants] : request.substitutions) {
    pb::Substitution& added = *report.add_substitutions();
    added.set_slot(slot);
    for (const Grant& grant : grants) {
      added.add_source_ids(grant.source);
      added.add_channel_types(grant.channel_type);
    }
  }
  messages_->request.SerializeToString(&bytes);
}

Response Codec::read(std::string_view bytes) {
  pb::ScheduleResponse& message = messages_->response;
  if (!message.ParseFromArray(bytes.data(), static_cast<int>(bytes.size()))) return failure(unreadable("response"));
  if (message.has_assignment()) return read_assignment(message.assignment());
  if (message.has_rejection()) return read_rejection(message.rejection());
  if (message.has_ended()) {
    const pb::Ended& ended = message.ended();
    return failure({ended.status().empty() ? "UNKNOWN" : ended.status(), ended.message()});
  }
  return {message.has_opened() ? Response::Kind::opened : Response::Kind::unknown};
}

std::string opening_request(const std::string& cell, std::uint64_t gateway_id, bool resumes) {
  pb::ScheduleRequest request;
  request.set_cell(cell);
  request.set_restart_slots(true);  // the cell may remember the slots of another run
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
