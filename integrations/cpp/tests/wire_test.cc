// The slot's own writer and reader, against protobuf's.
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

std::vector<std::uint64_t> content(const Response& response) {
  std::vector<std::uint64_t> values{static_cast<std::uint64_t>(response.kind)};
  if (response.kind != Response::Kind::assignment) return values;
  values.push_back(response.assignment.slot);
  for (const auto& [source, type, instance] : response.assignment.grants) {
    values.insert(values.end(), {source, type, instance});
  }
  return values;
}

TEST_CASE("protobuf reads every field of a request as it was given") {
  check_written({}, "");
  Request request;
  request.report.usable.emplace();
  request.report.ages_slot = 0;
  request.report.outcomes = {{1, 2, Result::nack}};
  request.substitutions = {{}};
  check_written(request, "usable {} ages_slot: 0 outcome_slots: 1 outcome_source_ids: 2 outcomes: 2 substitutions {}");

  request.report = {UINT64_MAX, {127, 128}, {{3, 4}}, {{5, 6, Result::ack, 7, 8}, {9, 10, Result::not_sent, {}, 11}}};
  request.report.ages = {{12, 13}};
  request.report.quality_source_ids = {14};
  request.report.quality = {-1.5, 16};
  request.report.quality_slot = 17;
  request.report.usable = {{18, 19}};
  request.substitutions = {{20, {{21, 22, 23}}}, {24}};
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
    substitutions { slot: 20 source_ids: 21 channel_types: 22 } substitutions { slot: 24 })" +
                             long_list);
}

TEST_CASE("a response, whole or damaged, is read as protobuf reads it") {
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
    std::string bytes = message.SerializeAsString();
    for (auto left = random() % 3; left > 0; --left) bytes[random() % bytes.size()] = static_cast<char>(random());
    if (random() % 8 == 0) bytes.resize(random() % (bytes.size() + 4));
    read_response(bytes, response);
    REQUIRE(content(response) == content(parse_response(bytes)));
  }
}

}  // namespace
}  // namespace swim::wire
