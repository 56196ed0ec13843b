// Tests swim.h against a real scheduler. c_gateway.c checks that the header is C99, and counts allocations.
#include <doctest/doctest.h>

#include <array>
#include <cmath>

#include "server.h"
#include "swim/swim.h"

using doctest::Contains;

namespace {

constexpr std::int64_t kTimeoutNs = 60'000'000'000;
constexpr std::array<swim_channel_type, 2> kTypes{{{"low", 2}, {"high", 2}}};
constexpr std::array<std::uint64_t, 4> kSources{1, 2, 3, 4};
constexpr std::array<double, 2> kSuccess{0.9, 0};

struct CGateway {
  CGateway() {
    group.name = "all";
    group.source_ids = kSources.data();
    group.source_count = kSources.size();
    group.success = kSuccess.data();
    cell.name = "c";
    cell.channel_types = kTypes.data();
    cell.channel_type_count = kTypes.size();
    cell.groups = &group;
    cell.group_count = 1;
    cell.candidates = 3;
  }
  ~CGateway() { swim_close(gateway); }
  CGateway(const CGateway&) = delete;
  CGateway& operator=(const CGateway&) = delete;

  swim_code open(const swim::Options& where) {
    swim_options options{};
    options.socket = where.socket.c_str();
    options.target = where.target.c_str();
    return swim_open(&cell, &options, &gateway, &error);
  }

  swim_assignment decide(const swim_report& report) {
    REQUIRE_MESSAGE(swim_submit(gateway, &report, &error) == SWIM_OK, error.message);
    return swim_collect(gateway, report.slot, kTimeoutNs);
  }

  swim_group group{};
  swim_cell cell{};
  swim_gateway* gateway = nullptr;
  swim_error error{};
};

swim_report full_report() {
  static constexpr swim_outcome kOutcome{100, 3, SWIM_ACK, 3, 0};
  static constexpr swim_join kJoin{9, 0};
  static constexpr swim_age kAge{2, 20};
  static constexpr swim_instance kUsable{0, 1};
  static constexpr std::array<float, 2> kQuality{1, NAN};
  swim_report report{};
  report.slot = 110;
  report.leaves = &kSources[3];
  report.leave_count = 1;
  report.joins = &kJoin;
  report.join_count = 1;
  report.outcomes = &kOutcome;
  report.outcome_count = 1;
  report.has_sample_ages = true;
  report.has_channel_types = true;
  report.ages = &kAge;
  report.age_count = 1;
  report.has_ages_slot = true;
  report.ages_slot = 105;
  report.quality_source_ids = kSources.data();
  report.quality_source_count = 1;
  report.quality = kQuality.data();
  report.has_quality_slot = true;
  report.quality_slot = 108;
  report.empty_source_ids = kSources.data();
  report.empty_source_count = 1;
  report.has_usable = true;
  report.usable = &kUsable;
  report.usable_count = 1;
  return report;
}

void keep_ages(void* ages, const swim_snapshot* snapshot) {
  for (std::size_t i = 0; i < snapshot->source_count; ++i) {
    static_cast<std::uint64_t*>(ages)[snapshot->sources[i].id] = snapshot->sources[i].age;
  }
}

}  // namespace

TEST_CASE("a channel type is added in C, and measurements may keep their old length") {
  const Server server;
  for (const std::string transport : kAllTransports) {
    CAPTURE(transport);
    CGateway given;
    given.cell.name = transport.c_str();
    REQUIRE(given.open(server.options(transport)) == SWIM_OK);
    REQUIRE(swim_connection(given.gateway, kTimeoutNs, &given.error) == SWIM_OK);
    const std::array<swim_channel_type, 3> types{{kTypes[0], kTypes[1], {"new", 2}}};
    const std::array<double, 3> success{0.9, 0, 0.9};
    given.cell.channel_types = types.data();
    given.cell.channel_type_count = types.size();
    given.group.success = success.data();
    REQUIRE(swim_update(given.gateway, &given.cell, &given.error) == SWIM_OK);
    const swim_assignment answer = given.decide(full_report());
    CHECK((!answer.late && answer.worths_per_candidate == 3));

    const std::array<float, 3> quality{1, 2, 3};
    swim_report report{};
    report.slot = 200;
    report.quality_source_ids = kSources.data();
    report.quality_source_count = 1;
    report.quality = quality.data();
    report.quality_per_source = quality.size();
    CHECK(given.decide(report).grant_count == 4);
    given.cell.channel_type_count = 2;
    CHECK(swim_update(given.gateway, &given.cell, &given.error) != SWIM_OK);
  }
}

TEST_CASE("a gateway in C can make every call on every transport") {
  const Server server;
  for (const std::string transport : kAllTransports) {
    CAPTURE(transport);
    CGateway given;
    given.cell.name = transport.c_str();
    REQUIRE(given.open(server.options(transport)) == SWIM_OK);
    REQUIRE_MESSAGE(swim_connection(given.gateway, kTimeoutNs, &given.error) == SWIM_OK, given.error.message);
    swim_report report{};
    report.slot = 100;
    report.has_max_grants = true;
    report.max_grants = 1;
    CHECK(given.decide(report).grant_count == 1);
    CHECK(swim_substitute(given.gateway, 100, nullptr, 0, nullptr) == SWIM_OK);
    CHECK(swim_submit(given.gateway, &report, &given.error) == SWIM_STALE_SLOT);
    CHECK(given.error.message == Contains("does not follow slot 100"));

    const swim_assignment answer = given.decide(full_report());
    REQUIRE(std::tuple(answer.late, answer.grant_count, answer.candidate_count) == std::tuple(false, 1, 3));
    CHECK(std::tuple(answer.grants[0].source, answer.grants[0].instance, answer.candidate_source_ids[0]) ==
          std::tuple(2, 1, 2));
    CHECK(std::tuple(answer.worths[0] > answer.worths[2], answer.worths[1]) == std::tuple(true, 0));

    std::array<std::uint64_t, 10> ages{};
    const swim_code taken = swim_take_snapshot(given.gateway, keep_ages, ages.data(), nullptr);
    CHECK(taken == (transport == "socket alone" ? SWIM_UNIMPLEMENTED : SWIM_OK));
    if (taken == SWIM_OK) CHECK(ages == std::array<std::uint64_t, 10>{0, 11, 25, 11, 0, 0, 0, 0, 0, 1});

    given.cell.max_grants = 1;
    REQUIRE_MESSAGE(swim_update(given.gateway, &given.cell, &given.error) == SWIM_OK, given.error.message);
    report = {};
    report.slot = 111;
    CHECK(given.decide(report).grant_count == 1);
    given.group.weight = -1;
    CHECK(swim_update(given.gateway, &given.cell, &given.error) == SWIM_INVALID_ARGUMENT);
    CHECK(given.error.message == Contains("weight"));
  }
}

TEST_CASE("a caller's mistakes get a code and a cause, and no exception") {
  const Folder folder;
  CGateway given;
  CHECK(given.open({"", ""}) == SWIM_INVALID_ARGUMENT);
  CHECK(given.error.message == Contains("give a socket"));
  CHECK(swim_connection(given.gateway, 0, &given.error) == SWIM_INVALID_ARGUMENT);
  CHECK(swim_collect(nullptr, 1, 0).late);
  REQUIRE(given.open({"", folder.path + "/nobody"}) == SWIM_OK);
  CHECK(swim_connection(given.gateway, 0, nullptr) == SWIM_UNAVAILABLE);
  swim_report report{};
  report.outcome_count = 1;
  CHECK(swim_submit(given.gateway, &report, &given.error) == SWIM_INVALID_ARGUMENT);
  CHECK(given.error.message == Contains("outcomes is NULL"));
  CHECK(swim_unwrapper_new(0, 0) == nullptr);
}
