// The protocol alone: what is sent, and when.
#include "session.h"

#include <doctest/doctest.h>

#include <cmath>
#include <map>
#include <random>

#include "mac.h"

namespace swim {
namespace {

constexpr std::size_t kMaxRequestBytes = 1 << 20;

struct OnlineSession : Session {
  OnlineSession() : Session(small_cell("cell")) { begin_stream(members(), /*max_overdue=*/0, kMaxRequestBytes); }
};

TEST_CASE("rows and grants are fitted to the MAC's channel types around an update") {
  OnlineSession session;
  Cell cell = small_cell("cell");
  Report report{1};
  report.quality_source_ids = {0, 1};
  report.quality = {1, 2, 3, 4};
  REQUIRE(session.submit(report).ok());
  session.take_request();
  session.receive({1, false, {{0, 2, 0}, {1, 0, 0}}, {0, 1}, {1, 2, 3, 4, 5, 6}});
  const Assignment& narrowed = session.collect(1);
  CHECK(narrowed.grants.size() == 1);
  CHECK(narrowed.worths == std::vector<float>{1, 2, 4, 5});

  cell.channel_types.push_back({"new", 1});
  session.set_cell(cell);
  report.slot = 2;
  REQUIRE(session.submit(report).ok());
  const Request& request = *session.take_request();
  CHECK(request.substitutions.size() == 1);
  REQUIRE(request.report.quality.size() == 6);
  CHECK((std::isnan(request.report.quality[2]) && request.report.quality[3] == 3));
  session.receive({2, false, {}, {0, 1}, {1, 2, 3, 4}});
  CHECK(session.collect(2).worths == std::vector<float>{1, 2, 0, 3, 4, 0});
}

// A scheduler that keeps sources and ages as the proto file says. It credits only the grants that it knows of.
struct ModelScheduler {
  void apply(const Request& request) {
    const Report& report = request.report;
    const auto now = static_cast<std::int64_t>(report.slot);
    for (const SourceId source : report.leaves) generation_times.erase(source);
    for (const Join& join : report.joins) generation_times.try_emplace(join.source, now - 1);
    for (const Substitution* each : request.substitutions) {
      REQUIRE(each->slot < report.slot);
      granted[each->slot] = each->grants;
    }
    for (const Outcome& each : report.outcomes) {
      const auto& grants = granted[each.slot];
      if (each.result == Result::ack && generation_times.count(each.source) == 1 && !grants.empty() &&
          grants[0].source == each.source) {
        generation_times[each.source] = std::max(generation_times[each.source], static_cast<std::int64_t>(each.slot));
      }
    }
    for (const auto& [source, age] : report.ages) {
      generation_times.at(source) = static_cast<std::int64_t>(report.ages_slot.value_or(report.slot) - age);
    }
  }

  std::map<SourceId, std::int64_t> generation_times;
  std::map<Slot, std::vector<Grant>> granted;
};

TEST_CASE("a bad report is refused with its cause, and changes nothing") {
  OnlineSession session;
  REQUIRE(session.submit({10}).ok());
  session.take_request();
  const auto refused = [&](const char* code, const std::function<void(Report&)>& spoil) {
    Report report{11, {0}, {{50, 0}}};
    spoil(report);
    CHECK(session.submit(report).code == code);
    CHECK(session.take_request() == nullptr);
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
  CHECK(session.submit({11, {}, {}, {}, {}, {}, {1}, {0, -INFINITY}}).ok());
}

TEST_CASE("measuring the same sources again is refused once one of them has left") {
  for (const bool leaves_as_measured : {false, true}) {
    OnlineSession session;
    const auto measuring = [](Slot slot, std::vector<SourceId> leaves = {}) {
      return Report{slot, std::move(leaves), {}, {}, {}, {}, {2, 1}, {1, 2, 3, 4}};
    };
    REQUIRE(session.submit(measuring(1)).ok());
    REQUIRE(session.submit(measuring(2)).ok());
    REQUIRE(session.submit(leaves_as_measured ? measuring(3, {1}) : Report{3, {1}}).ok());
    CHECK(session.submit(measuring(4)).code == "UNKNOWN_SOURCE");
  }
}

TEST_CASE("only a run of rising stale slots counts as a restart of the numbering") {
  OnlineSession session;
  REQUIRE(session.submit({5000}).ok());
  for (const Slot slot : {7U, 7U, 7U, 7U, 7U, 8U, 9U, 5001U, 10U, 11U, 12U, 13U}) CHECK(!session.detect_restart(slot));
  CHECK(session.detect_restart(14));
}

// A MAC that grants one source a slot on its own. Its ModelScheduler freezes, restarts and is reconnected at random.
class RandomRun {
 public:
  explicit RandomRun(unsigned seed) : random_(seed) {
    for (const Join& member : session_.members()) true_generation_times_[member.source] = -1;
  }

  // Runs one slot, and requires that any request leaves the model with the true ages. Returns whether one was sent.
  bool play() {
    const Slot slot = report_.slot;
    if (slot > 0 && one_in(200)) reconnect();
    if (one_in(150)) frozen_ = !frozen_;
    for (; !frozen_ && !unanswered_.empty(); unanswered_.pop_front()) session_.receive({unanswered_.front(), false});
    if (one_in(10)) churn(12 + random_() % 8);

    REQUIRE(session_.submit(report_).message == "");
    const Request* request = session_.take_request();
    if (request != nullptr) {
      model_.apply(*request);
      REQUIRE(model_.generation_times == true_generation_times_);
      unanswered_.push_back(slot);
    }
    session_.collect(slot);
    const SourceId sender =
        std::next(true_generation_times_.begin(), static_cast<int>(random_() % true_generation_times_.size()))->first;
    REQUIRE(session_.substitute(slot, {{sender}}).ok());
    const bool delivered = !one_in(4);
    if (delivered) true_generation_times_[sender] = static_cast<std::int64_t>(slot);
    report_ = {slot + 1, {}, {}, {{slot, sender, delivered ? Result::ack : Result::nack}}};
    return request != nullptr;
  }

 private:
  bool one_in(unsigned count) { return random_() % count == 0; }

  void reconnect() {
    if (one_in(2)) model_.generation_times.clear();
    model_.granted.clear();
    unanswered_.clear();
    Members scheduler_members;
    for (const auto& each : model_.generation_times) scheduler_members.push_back({each.first, 0});
    session_.begin_stream(scheduler_members, random_() % 3, kMaxRequestBytes);
  }

  void churn(SourceId source) {
    true_generation_times_.erase(source);
    report_.leaves = {source};
    if (one_in(2)) return;
    report_.joins = {{source, 0}};
    true_generation_times_[source] = static_cast<std::int64_t>(report_.slot) - 1;
  }

  std::mt19937 random_;
  Session session_{small_cell("cell")};
  ModelScheduler model_;
  std::map<SourceId, std::int64_t> true_generation_times_;
  std::deque<Slot> unanswered_;
  bool frozen_ = false;
  Report report_;
};

TEST_CASE("through any run of stalls, churn and new streams, each request leaves the scheduler with the true ages") {
  for (unsigned seed = 0; seed < 10; ++seed) {
    CAPTURE(seed);
    RandomRun run(seed);
    int requests = 0;
    for (int slot = 0; slot < 3000; ++slot) requests += run.play() ? 1 : 0;
    CHECK(requests > 100);
  }
}

}  // namespace
}  // namespace swim
