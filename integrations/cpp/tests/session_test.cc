// The protocol alone: what is sent, and when.
#include "session.h"

#include <doctest/doctest.h>

#include <cmath>
#include <map>
#include <random>

#include "mac.h"

namespace swim {
namespace {

Session online(std::size_t backlog = 0) {
  Session session(small_cell("cell"));
  session.opened(members_of(small_cell("cell")), backlog);
  return session;
}

// Submits a report, and gives up on its answer. Returns what was sent.
const Request* play_late(Session& session, const Report& report) {
  REQUIRE(session.submit(report).message == "");
  const Request* request = session.next_request();
  REQUIRE(session.collect(report.slot).late);
  return request;
}

// A scheduler that keeps sources and ages as the proto file says. It credits only the grants that it knows of.
struct Model {
  void apply(const Request& request) {
    const Report& report = request.report;
    const auto now = static_cast<std::int64_t>(report.slot);
    for (const SourceId source : report.leaves) sampled.erase(source);
    for (const Join& join : report.joins) sampled.try_emplace(join.source, now - 1);
    for (const auto& [slot, grants] : request.substitutions) {
      REQUIRE(slot < report.slot);
      granted[slot] = grants;
    }
    for (const Outcome& each : report.outcomes) {
      const auto& grants = granted[each.slot];
      if (each.result == Result::ack && sampled.count(each.source) == 1 && !grants.empty() &&
          grants[0].source == each.source) {
        sampled[each.source] = std::max(sampled[each.source], static_cast<std::int64_t>(each.slot));
      }
    }
    for (const auto& [source, age] : report.ages) {
      sampled.at(source) = static_cast<std::int64_t>(report.ages_slot.value_or(report.slot) - age);
    }
  }

  std::map<SourceId, std::int64_t> sampled;
  std::map<Slot, std::vector<Grant>> granted;
};

TEST_CASE("a bad report is refused with its cause, and changes nothing") {
  Session session = online();
  REQUIRE(session.submit({10}).ok());
  session.next_request();
  const auto refused = [&](const char* code, const std::function<void(Report&)>& spoil) {
    Report report{11, {0}, {{50, 0}}};
    spoil(report);
    CHECK(session.submit(report).code == code);
    CHECK(session.next_request() == nullptr);
    CHECK(session.members().front().source == 0);
  };
  refused("STALE_SLOT", [](Report& report) { report.slot = 10; });
  refused("MALFORMED", [](Report& report) { report.outcomes = {{10, 1}}; });
  refused("MALFORMED", [](Report& report) { report.outcomes = {{10, 1, Result::ack}, {10, 2, Result::ack, 0, 0}}; });
  refused("MALFORMED", [](Report& report) { report.ages = {{1, 0}}; });
  refused("MALFORMED", [](Report& report) { report.ages = {{1, 1}, {2, 1}, {1, 1}}; });
  refused("MALFORMED", [](Report& report) { report.ages_slot = 12; });
  refused("MALFORMED", [](Report& report) { report.joins.push_back({50, 1}); });
  refused("MALFORMED", [](Report& report) { report.quality_source_ids = {1}; });
  refused("MALFORMED", [](Report& report) { report = {11, {}, {}, {}, {}, {}, {1}, {0, INFINITY}}; });
  refused("MALFORMED", [](Report& report) { report.usable = {{0, 1}, {0, 1}}; });
  refused("UNKNOWN_SOURCE", [](Report& report) { report.empty_source_ids = {51}; });
  refused("UNKNOWN_SOURCE", [](Report& report) { report = {11, {}, {}, {}, {}, {}, {51}, {0, 0}}; });
  refused("UNKNOWN_GROUP", [](Report& report) { report.joins = {{50, 2}}; });
  refused("UNKNOWN_CHANNEL", [](Report& report) { report.usable = {{0, 2}}; });
  refused("UNKNOWN_CHANNEL", [](Report& report) { report.outcomes = {{10, 1, Result::ack, 0, 2}}; });

  CHECK(session.substitute(10, {}).code == "FAILED_PRECONDITION");
  session.collect(10);
  CHECK(session.substitute(10, {{1, 2}}).code == "UNKNOWN_CHANNEL");
  CHECK(session.substitute(10, {{1, 0}, {1, 1}}).code == "MALFORMED");
  CHECK(session.submit({11}).ok());
}

TEST_CASE("during a stall reports are merged, and sent as one when the answer comes") {
  Session session = online();
  CHECK(play_late(session, {1}) != nullptr);
  REQUIRE(session.substitute(1, {{3, 1}}).ok());
  CHECK(play_late(session, {2, {}, {{50, 0}, {51, 0}}, {{1, 3, Result::ack}}}) == nullptr);
  REQUIRE(session.submit({3, {50}, {}, {{2, 4, Result::nack}}, {}, {}, {50, 51}, {1, 2, 3, 4}}).ok());
  CHECK(session.state() == Session::State::stalled);
  CHECK(session.awaits(3));

  session.answered({1, false});
  const Request* request = session.next_request();
  REQUIRE(request != nullptr);
  CHECK(request->report.slot == 3);
  CHECK(request->report.outcomes.size() == 2);
  REQUIRE(request->report.joins.size() == 1);
  CHECK(request->report.joins[0].source == 51);
  CHECK(request->report.quality == std::vector<float>{3, 4});
  REQUIRE(request->substitutions.size() == 2);
  CHECK(request->substitutions[0].grants.at(0).source == 3);
  CHECK(request->substitutions[1].grants.empty());
  CHECK(session.next_request() == nullptr);
}

TEST_CASE("a stream that works off a backlog quickly is allowed one") {
  Session session = online(3);
  for (Slot slot = 0; slot < 10; ++slot) CHECK((play_late(session, {slot}) != nullptr) == (slot <= 3));
}

TEST_CASE("a new stream is told the grants in flight, and the age after a late ACK for an earlier one") {
  Session session = online();
  for (Slot slot = 1; slot <= 3; ++slot) {
    REQUIRE(session.submit({slot}).ok());
    session.next_request();
    session.answered({slot, false, {{slot, 0, 0}}});
    REQUIRE(!session.collect(slot).late);
  }
  REQUIRE(session.submit({4, {}, {}, {{1, 1, Result::nack}}}).ok());
  session.opened(session.members(), 8);
  const Request* request = play_late(session, {5});
  REQUIRE(request->substitutions.size() == 2);
  CHECK(request->substitutions[0].slot == 2);
  CHECK(request->report.ages_slot == 2);

  request = play_late(session, {6, {}, {}, {{1, 1, Result::ack}}});
  CHECK(request->report.ages.at(10).source == 1);
  CHECK(request->report.ages.at(10).age == 1);
}

TEST_CASE("only a run of rising stale slots shows a new numbering") {
  Session session = online();
  REQUIRE(session.submit({5000}).ok());
  for (const Slot slot : {7U, 7U, 7U, 7U, 7U, 8U, 9U, 5001U, 10U, 11U, 12U, 13U})
    CHECK(!session.shows_new_numbering(slot));
  CHECK(session.shows_new_numbering(14));
}

TEST_CASE("through any run of stalls, churn and new streams, each request leaves the scheduler with the true ages") {
  for (unsigned seed = 0; seed < 10; ++seed) {
    CAPTURE(seed);
    std::mt19937 random(seed);
    const auto one_in = [&](unsigned count) { return random() % count == 0; };
    Session session(small_cell("cell"));
    Model model;
    std::map<SourceId, std::int64_t> truth;
    for (const Join& member : session.members()) truth[member.source] = -1;
    std::deque<Slot> unanswered;
    bool frozen = false;
    int requests = 0;

    Report report;
    for (Slot slot = 0; slot < 3000; ++slot) {
      if (slot > 0 && one_in(200)) {
        if (one_in(2)) model.sampled.clear();
        model.granted.clear();
        unanswered.clear();
        Members theirs;
        for (const auto& each : model.sampled) theirs.push_back({each.first, 0});
        session.opened(theirs, random() % 3);
      }
      frozen ^= one_in(150);
      for (; !frozen && !unanswered.empty(); unanswered.pop_front()) session.answered({unanswered.front(), false});
      if (const SourceId source = 12 + random() % 8; one_in(10)) {
        truth.erase(source);
        report.leaves = {source};
        if (one_in(2)) report.joins = {{source, 0}};
        if (!report.joins.empty()) truth[source] = static_cast<std::int64_t>(slot) - 1;
      }
      REQUIRE(session.submit(report).message == "");
      if (const Request* request = session.next_request()) {
        model.apply(*request);
        REQUIRE(model.sampled == truth);
        unanswered.push_back(slot);
        ++requests;
      }
      session.collect(slot);
      const SourceId sender = std::next(truth.begin(), static_cast<int>(random() % truth.size()))->first;
      REQUIRE(session.substitute(slot, {{sender}}).ok());
      const bool delivered = !one_in(4);
      if (delivered) truth[sender] = static_cast<std::int64_t>(slot);
      report = {slot + 1, {}, {}, {{slot, sender, delivered ? Result::ack : Result::nack}}};
    }
    CHECK(requests > 100);
  }
}

}  // namespace
}  // namespace swim
