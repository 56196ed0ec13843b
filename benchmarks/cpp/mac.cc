// A MAC that runs in real time, which benchmarks/macs.py drives through its input and output.
//
//   mac SLOT_MICROSECONDS AHEAD CELLS ROLE TARGET SOCKET SCRIPT CANDIDATES
//
// It plays CELLS cells on one server; SOCKET is "-" for gRPC. Each server needs a process of its own: in gRPC, any
// thread that waits may poll for all streams, and would lengthen the others' round trips.
//
// The input starts with the cell, as Links reads it. Each line after that is a number of slots to play, and is answered
// by one line. With AHEAD 0, each slot waits for its answer, and the line has the round trips in seconds. Otherwise no
// slot waits, and it has 1 for each missed deadline and 0 for the others.
//
// ROLE says whose grants the radio plays. For "leads" and "alone", the server's own. For "follows" and "bare", those
// that the leader wrote to the file SCRIPT, so that an empty server gets the leader's requests. "bare" has a
// BareStream.
#include <sys/prctl.h>

#include <deque>
#include <fstream>
#include <iostream>
#include <sstream>
#include <thread>

#include "bare_stream.h"
#include "radio.h"
#include "swim/gateway.h"

namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;
using Script = std::deque<std::vector<swim::Grant>>;  // one turn's grants, for each slot and cell in order

constexpr auto kTimeout = 60s;

void require(const swim::Status& status) {
  if (!status.ok()) throw std::runtime_error(status.code + ": " + status.message);
}

bool follows(const std::string& role) { return role == "follows" || role == "bare"; }

class Cell {
 public:
  Cell(const Links& links, const std::string& name, std::string role, const swim::Options& options, Script& script)
      : role_(std::move(role)), script_(script), radio_(links) {
    if (role_ == "bare") {
      bare_.emplace(options.target);
      return;
    }
    swim::Cell cell = links.cell;
    cell.name = name;
    require(gateway_.emplace(cell, options).connection(kTimeout));
  }

  double round_trip(swim::Slot slot) {
    const swim::Report& report = radio_.report(slot);
    const auto start = Clock::now();
    if (!bare_) require(gateway_->submit(report));
    const swim::Assignment& assignment = bare_ ? bare_->decide(report) : gateway_->collect(slot, kTimeout);
    const std::chrono::duration<double> time = Clock::now() - start;
    if (assignment.late) throw std::runtime_error("no answer came");
    transmit(assignment);
    return time.count();
  }

  void submit(swim::Slot slot) { require(gateway_->submit(radio_.report(slot))); }

  bool collect_is_late(swim::Slot slot) {
    const swim::Assignment& assignment = gateway_->collect(slot);
    transmit(assignment);
    return assignment.late;
  }

 private:
  // Issues a slot's grants on the radio. A late slot reuses the last slot's grants, in place of the MAC's own.
  void transmit(const swim::Assignment& assignment) {
    if (follows(role_)) {
      issued_.swap(script_.at(0));
      script_.pop_front();
    } else if (!assignment.late) {
      issued_ = assignment.grants;
    }
    if (role_ == "leads") script_.push_back(issued_);
    if (assignment.late) require(gateway_->substitute(assignment.slot, issued_));
    radio_.transmit(assignment.slot, issued_);
  }

  std::string role_;
  Script& script_;
  Radio radio_;
  std::vector<swim::Grant> issued_;
  std::optional<swim::Gateway> gateway_;
  std::optional<BareStream> bare_;
};

struct Server {
  std::deque<Cell> cells;
  swim::Slot next_slot = 0;
};

std::vector<double> round_trips(Server& server, swim::Slot slots, Clock::duration period) {
  std::vector<double> times;
  times.reserve(slots);
  const auto start = Clock::now();
  for (swim::Slot count = 0; count < slots; ++count) {
    // Wait for the next tick even after a slow answer, since slots run back to back would find the caches warm.
    std::this_thread::sleep_until(start + ((Clock::now() - start) / period + 1) * period);
    times.push_back(server.cells.front().round_trip(server.next_slot++));
  }
  return times;
}

// All cells tick together, as those of one base station do.
std::vector<double> missed_deadlines(Server& server, swim::Slot slots, Clock::duration period, swim::Slot ahead) {
  std::vector<double> missed;
  missed.reserve(slots * server.cells.size());
  auto due = Clock::now();
  for (swim::Slot tick = 0; tick < slots + ahead; ++tick) {
    due += period;
    std::this_thread::sleep_until(due);
    for (Cell& cell : server.cells) {
      if (tick < ahead) break;
      // A MAC that wakes late has missed the slot, whatever has come meanwhile.
      const bool overslept = Clock::now() > due + period / 2;
      const bool late = cell.collect_is_late(server.next_slot + tick - ahead);
      missed.push_back(late || overslept ? 1 : 0);
    }
    for (Cell& cell : server.cells) {
      if (tick < slots) cell.submit(server.next_slot + tick);
    }
  }
  server.next_slot += slots;
  return missed;
}

void write_script(const std::string& path, const Script& script) {
  std::ofstream file(path);
  for (const auto& grants : script) {
    file << grants.size() << ' ';
    for (const auto& [source, type, instance] : grants) file << source << ' ' << type << ' ' << instance << ' ';
  }
}

Script read_script(const std::string& path) {
  Script script;
  std::ifstream file(path);
  for (std::size_t count = 0; file >> count;) {
    for (auto& [source, type, instance] : script.emplace_back(count)) file >> source >> type >> instance;
  }
  return script;
}

}  // namespace

int main(int argc, char** argv) try {
  const std::vector<std::string> arguments(argv, argv + argc);
  const std::chrono::microseconds period(std::stoi(arguments.at(1)));
  const swim::Slot ahead = std::stoul(arguments.at(2));
  const std::string& role = arguments.at(4);
  swim::Options options;
  options.target = arguments.at(5);
  if (arguments.at(6) != "-") options.socket = arguments.at(6);
  const std::string& script_path = arguments.at(7);
  ::prctl(PR_SET_TIMERSLACK, 1);  // or Linux may add 50 µs to each sleep

  Links links(std::cin);
  links.cell.candidates = static_cast<std::uint32_t>(std::stoul(arguments.at(8)));
  Script script;
  Server server;
  while (server.cells.size() < std::stoul(arguments.at(3))) {
    server.cells.emplace_back(links, "cell-" + std::to_string(server.cells.size()), role, options, script);
  }
  for (swim::Slot slots = 0; std::cin >> slots;) {
    script = follows(role) ? read_script(script_path) : Script{};
    const auto figures =
        ahead == 0 ? round_trips(server, slots, period) : missed_deadlines(server, slots, period, ahead);
    if (role == "leads") write_script(script_path, script);
    std::ostringstream line;
    for (const double figure : figures) line << figure << ' ';
    std::cout << line.str() << std::endl;
  }
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
