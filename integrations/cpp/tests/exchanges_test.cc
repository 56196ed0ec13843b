// Runs the session through the scripts of tests/client/exchanges.txt, which the Python gateway must pass too.
#include <doctest/doctest.h>
#include <google/protobuf/text_format.h>

#include <deque>
#include <fstream>
#include <sstream>

#include "scheduler/v1/scheduler.pb.h"
#include "session.h"
#include "wire.h"

namespace swim {
namespace {

namespace pb = scheduler::v1;

template <typename Message>
Message parsed(const std::string& text) {
  Message message;
  REQUIRE(google::protobuf::TextFormat::ParseFromString(text, &message));
  return message;
}

Report report_of(const pb::Report& given) {
  Report report{given.slot(), {given.left_source_ids().begin(), given.left_source_ids().end()}};
  for (int i = 0; i < given.joined_groups_size(); ++i) {
    report.joins.push_back({given.joined_source_ids(i), given.joined_groups(i)});
  }
  for (int i = 0; i < given.outcomes_size(); ++i) {
    Outcome outcome{given.outcome_slots(i), given.outcome_source_ids(i), static_cast<Result>(given.outcomes(i))};
    if (given.sample_ages_size() > 0) outcome.sample_age = given.sample_ages(i);
    if (given.outcome_channel_types_size() > 0) outcome.channel_type = given.outcome_channel_types(i);
    report.outcomes.push_back(outcome);
  }
  for (int i = 0; i < given.ages_size(); ++i) report.ages.push_back({given.age_source_ids(i), given.ages(i)});
  if (given.has_ages_slot()) report.ages_slot = given.ages_slot();
  report.quality_source_ids.assign(given.quality_source_ids().begin(), given.quality_source_ids().end());
  report.quality.assign(given.quality().begin(), given.quality().end());
  if (given.has_quality_slot()) report.quality_slot = given.quality_slot();
  report.empty_source_ids.assign(given.empty_source_ids().begin(), given.empty_source_ids().end());
  if (given.has_usable()) report.usable.emplace();
  for (int i = 0; i < given.usable().instances_size(); ++i) {
    report.usable->push_back({given.usable().channel_types(i), given.usable().instances(i)});
  }
  if (given.has_max_grants()) report.max_grants = given.max_grants();
  return report;
}

Cell scripted_cell() {
  Cell cell{"cell", {{"a", 2}, {"b", 2}}, {{"a", {1, 2}}, {"b", {3}}}};
  cell.max_grants = 3;
  return cell;
}

// Runs a script line by line. A line is an event from the MAC, an event from the stream, or a check.
class ScriptRunner {
 public:
  void run_line(const std::string& line) {
    std::istringstream words(line);
    std::string word;
    words >> word;
    if (!run_mac_event(word, words) && !run_stream_event(word, words)) check(word, words);
    capture_request();
  }

 private:
  static std::string rest_of(std::istream& words) {
    std::string rest;
    std::getline(words >> std::ws, rest);
    return rest;
  }

  // Returns false if the word is not one of the MAC's events.
  bool run_mac_event(const std::string& word, std::istream& words) {
    Slot slot = 0;
    if (word == "submit" || word == "refused") {
      REQUIRE(session_.submit(report_of(parsed<pb::Report>(rest_of(words)))).ok() == (word == "submit"));
    } else if (word == "list") {
      Cell cell = scripted_cell();
      words >> cell.candidates;
      session_.set_cell(cell);
    } else if (word == "renumber") {
      session_.restart_numbering();
    } else if (word == "collect") {
      words >> slot;
      collect(slot, rest_of(words));
    } else if (word == "substitute") {
      const auto given = parsed<pb::Substitution>(rest_of(words));
      std::vector<Grant> sent(static_cast<std::size_t>(given.source_ids_size()));
      for (int i = 0; i < given.source_ids_size(); ++i) sent.begin()[i] = {given.source_ids(i), given.channel_types(i)};
      REQUIRE(session_.substitute(given.slot(), sent).ok());
    } else if (Slot last = 0; (word == "ask" || word == "miss") && words >> slot >> last) {
      for (; slot <= last; ++slot) {
        REQUIRE(session_.submit({slot}).ok());
        capture_request();
        if (word == "miss") collect(slot, "late");
      }
    } else {
      return false;
    }
    return true;
  }

  // Returns false if the word is not one of the stream's events.
  bool run_stream_event(const std::string& word, std::istream& words) {
    if (word == "open") {
      std::size_t overdue = 0;
      std::size_t bytes = 0;
      words >> overdue >> bytes;
      Members scheduler_members;
      for (SourceId source = 0; words >> source;) scheduler_members.push_back({source, source == 3 ? 1U : 0U});
      session_.begin_stream(scheduler_members, overdue, bytes);
    } else if (word == "break") {
      session_.end_stream();
    } else if (word == "unknown") {
      session_.receive_unknown();
    } else if (word == "answer") {
      wire::Response response;
      wire::read_response(parsed<pb::ScheduleResponse>("assignment {" + rest_of(words) + "}").SerializeAsString(),
                          response);
      session_.receive(response.assignment);
    } else {
      return false;
    }
    return true;
  }

  void check(const std::string& word, std::istream& words) {
    if (word == "sent") {
      REQUIRE(requests_.at(0).DebugString() == parsed<pb::Report>(rest_of(words)).DebugString());
      requests_.pop_front();
    } else if (std::size_t count = 0; word == "skip" && words >> count) {
      REQUIRE(requests_.size() >= count);
      for (; count > 0; --count) requests_.pop_front();
    } else if (word == "quiet") {
      REQUIRE(requests_.empty());
    } else {
      REQUIRE(word == "offline");
      REQUIRE(session_.state() == Session::State::offline);
    }
  }

  void collect(Slot slot, const std::string& expected) {
    const Assignment& got = session_.collect(slot);
    REQUIRE(got.late == (expected == "late"));
    if (got.late) return;
    pb::Assignment message;
    message.set_slot(got.slot);
    for (const auto& [source, type, instance] : got.grants) {
      message.add_source_ids(source);
      message.add_channel_types(type);
      message.add_instances(instance);
    }
    for (const SourceId source : got.candidate_source_ids) message.add_candidate_source_ids(source);
    for (const float worth : got.worths) message.add_worths(worth);
    REQUIRE(message.DebugString() == parsed<pb::Assignment>(expected).DebugString());
  }

  // Encodes the session's next request, if it has one, and keeps the report that protobuf decodes from it.
  void capture_request() {
    const Request* request = session_.take_request();
    if (request == nullptr) return;
    std::string bytes;
    bytes.append(wire::write_request(*request, bytes));
    pb::ScheduleRequest written;
    REQUIRE(written.ParseFromString(bytes));
    requests_.push_back(written.report());
  }

  Session session_{scripted_cell()};
  std::deque<pb::Report> requests_;
};

TEST_CASE("every scripted exchange goes as written") {
  std::ifstream file(EXCHANGES);
  std::optional<ScriptRunner> runner;
  std::string title;
  for (std::string line; std::getline(file, line);) {
    if (line.empty() || line.front() == '#') continue;
    for (std::string more; line.back() == '\\' && std::getline(file, more); line += more) line.pop_back();
    CAPTURE(title);
    CAPTURE(line);
    if (line.front() == '=') {
      title = line;
      runner.emplace();
    } else {
      runner->run_line(line);
    }
  }
  CHECK(!title.empty());
}

}  // namespace
}  // namespace swim
