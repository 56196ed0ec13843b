// The library's own writer and reader, against protobuf's.
#include "wire.h"

#include <doctest/doctest.h>
#include <google/protobuf/text_format.h>

#include <random>

#include "scheduler/v1/scheduler.pb.h"

namespace swim::wire {
namespace {

namespace pb = scheduler::v1;

void check_written(const Request& request, const std::string& expected_report) {
  std::string bytes;
  bytes.append(write_request(request, bytes));
  pb::ScheduleRequest written;
  pb::ScheduleRequest expected;
  REQUIRE(written.ParseFromString(bytes));
  REQUIRE(google::protobuf::TextFormat::ParseFromString("report {" + expected_report + "}", &expected));
  CHECK(written.DebugString() == expected.DebugString());
}

std::vector<std::uint64_t> content(const Assignment& assignment) {
  std::vector<std::uint64_t> values{assignment.slot, assignment.worths.size()};
  for (const auto& [source, type, instance] : assignment.grants) values.insert(values.end(), {source, type, instance});
  values.insert(values.end(), assignment.candidate_source_ids.begin(), assignment.candidate_source_ids.end());
  return values;
}

std::vector<std::uint64_t> content(const pb::Assignment& message) {
  std::vector<std::uint64_t> values{message.slot(), static_cast<std::uint64_t>(message.worths_size())};
  for (int i = 0; i < message.source_ids_size(); ++i) {
    values.insert(values.end(), {message.source_ids(i), message.channel_types(i), message.instances(i)});
  }
  values.insert(values.end(), message.candidate_source_ids().begin(), message.candidate_source_ids().end());
  return values;
}

TEST_CASE("protobuf reads every field of a request as it was given") {
  check_written({}, "");
  Request request;
  request.report.usable.emplace();
  request.report.ages_slot = 0;
  request.report.outcomes = {{1, 2, Result::nack}};
  const Substitution empty;
  const Substitution own{20, {{21, 22, 23}}, true};
  request.substitutions = {&empty};
  check_written(request, "usable {} ages_slot: 0 outcome_slots: 1 outcome_source_ids: 2 outcomes: 2 substitutions {}");

  static_cast<Report&>(request.report) = {
      UINT64_MAX, {127, 128}, {{3, 4}}, {{5, 6, Result::ack, 7, 8}, {9, 10, Result::not_sent, {}, 11}}};
  request.report.ages = {{12, 13}};
  request.report.quality_source_ids = {14};
  request.report.quality = {-1.5, 16};
  request.report.quality_slot = 17;
  request.report.usable = {{18, 19}};
  request.report.max_grants = 0;
  request.substitutions = {&own, &empty};
  std::string long_list;
  for (SourceId source = 0; source < 9000; ++source) {
    request.report.empty_source_ids.push_back(source << (source % 50));
    long_list += " empty_source_ids: " + std::to_string(request.report.empty_source_ids.back());
  }
  check_written(request, R"(
    slot: 18446744073709551615 left_source_ids: [127, 128] joined_source_ids: 3 joined_groups: 4
    outcome_slots: [5, 9] outcome_source_ids: [6, 10] outcomes: [OUTCOME_ACK, OUTCOME_NOT_SENT]
    sample_ages: [7, 0] outcome_channel_types: [8, 11] age_source_ids: 12 ages: 13
    quality_source_ids: 14 quality: [-1.5, 16] quality_slot: 17 usable { channel_types: 18 instances: 19 }
    substitutions { slot: 20 source_ids: 21 channel_types: 22 in_time: true } substitutions {} max_grants: 0)" +
                             long_list);
}

TEST_CASE("protobuf reads every field of a cell as it was given, and writes the same bytes") {
  Cell cell{
      "a", {{"b", 0}}, {{"c", {}, {0.5}, 2, Learning::source, 3.5, 12, 0.01}}, "max-age", 0.25, 4, 0, {5}, 6, true, "d",
      7,   8};
  pb::GetCellResponse from_protobuf;
  REQUIRE(google::protobuf::TextFormat::ParseFromString(R"(cell {
    name: "a" channel_types { name: "b" count: 0 }
    groups { name: "c" source_ids: [9, 10] success: 0.5 weight: 2 learning: LEARNING_SOURCE sample_period: 3.5
             age_limit: 12 limit_share: 0.01 }
    policy: "max-age" slot_duration: 0.25 epoch_slots: 4 cost_step: 0 initial_costs: 5 grant_expiry_slots: 6
    wait_for_refresh: true index_table: "d" max_grants: 7 candidates: 8 })",
                                                        &from_protobuf));
  CHECK(request_for(definition(cell, {{9}, {10}})) == from_protobuf.SerializeAsString());
  Members members;
  bool same = false;
  for (const bool expected : {true, false}) {
    REQUIRE(read_cell(from_protobuf.SerializeAsString(), cell, members, same).ok());
    CHECK(same == expected);
    CHECK(members.at(1).source == 10);
    cell.groups[0].weight = 3;
  }
}

TEST_CASE("a response is read as protobuf reads it, and a damaged one is either read alike or refused") {
  const google::protobuf::LogSilencer silencer;
  std::mt19937_64 random(0);
  const auto number = [&] { return random() >> (random() % 64); };
  Response response;
  for (int trial = 0; trial < 20'000; ++trial) {
    pb::ScheduleResponse message;
    pb::Assignment& assignment = *message.mutable_assignment();
    assignment.set_slot(number());
    for (auto left = random() % 4; left > 0; --left) {
      assignment.add_source_ids(number());
      assignment.add_channel_types(static_cast<std::uint32_t>(number()));
      assignment.add_instances(static_cast<std::uint32_t>(number()));
    }
    assignment.set_worths_per_candidate(1);
    for (auto left = random() % 3; left > 0; --left) {
      assignment.add_candidate_source_ids(number());
      assignment.add_worths(1.5);
    }
    const std::string whole = message.SerializeAsString();
    std::string bytes = whole;
    for (auto left = random() % 3; left > 0; --left) bytes[random() % bytes.size()] = static_cast<char>(random());
    if (random() % 8 == 0) bytes.resize(random() % (bytes.size() + 4));
    read_response(bytes, response);
    if (response.kind == Response::Kind::assignment || bytes == whole) {
      REQUIRE(response.kind == Response::Kind::assignment);
      // Protobuf also refuses a tag or a length that is longer than it need be.
      if (message.ParseFromString(bytes)) REQUIRE(content(response.assignment) == content(message.assignment()));
    }
  }
}

}  // namespace
}  // namespace swim::wire
