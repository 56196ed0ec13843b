// A MAC on the clock, which benchmarks/macs.py drives through its input and output.
//
//   mac SLOT_MICROSECONDS AHEAD CELLS
//
// The input starts with the cell, as Links reads it. Each command after that is answered by one line:
//
//   connect NAME ROLE TARGET SOCKET   Adds a server with CELLS cells. SOCKET is "-" for gRPC.
//   play NAME SLOTS                   With AHEAD 0, each slot waits for its answer; prints the round trips in seconds.
//                                     Otherwise no slot waits; prints 1 for each missed deadline and 0 for the others.
//
// A server's ROLE says whose grants the radio plays. For "leads" and "alone", its own. For "follows" and "bare", those
// that the leader gave in the same slot, so that an empty server gets the leader's requests. "bare" uses a BareStream.
#include <sys/prctl.h>

#include <deque>
#include <iostream>
#include <map>
#include <sstream>
#include <thread>

#include "bare_stream.h"
#include "radio.h"
#include "swim/gateway.h"

namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;
using Script = std::deque<std::vector<swim::Grant>>;  // by slot

constexpr auto kPatience = 60s;

void require(const swim::Status& status) {
  if (!status.ok()) throw std::runtime_error(status.code + ": " + status.message);
}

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
    require(gateway_.emplace(cell, options).connection(kPatience));
  }

  double round_trip(swim::Slot slot) {
    const swim::Report& report = radio_.report(slot);
    const auto start = Clock::now();
    if (!bare_) require(gateway_->submit(report));
    const swim::Assignment& assignment = bare_ ? bare_->decide(report) : gateway_->collect(slot, kPatience);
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
  // A late slot is played with the grants of the one before, which stand for the MAC's own.
  void transmit(const swim::Assignment& assignment) {
    if (role_ == "follows" || role_ == "bare") {
      played_ = script_.at(assignment.slot);
    } else if (!assignment.late) {
      played_ = assignment.grants;
    }
    if (role_ == "leads") script_.push_back(played_);
    if (assignment.late) require(gateway_->substitute(assignment.slot, played_));
    radio_.transmit(assignment.slot, played_);
  }

  std::string role_;
  Script& script_;
  Radio radio_;
  std::vector<swim::Grant> played_;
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
    // Always the next tick, even after a slow answer: slots in a rush would find the caches warm.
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
    std::this_thread::sleep_until(due += period);
    for (Cell& cell : server.cells) {
      if (tick < ahead) break;
      // A MAC that wakes late has missed the slot, whatever has come meanwhile.
      const bool overslept = Clock::now() > due + period / 2;
      missed.push_back(cell.collect_is_late(server.next_slot + tick - ahead) || overslept ? 1 : 0);
    }
    for (Cell& cell : server.cells) {
      if (tick < slots) cell.submit(server.next_slot + tick);
    }
  }
  server.next_slot += slots;
  return missed;
}

}  // namespace

int main(int argc, char** argv) try {
  const std::vector<std::string> arguments(argv, argv + argc);
  const std::chrono::microseconds period(std::stoi(arguments.at(1)));
  const swim::Slot ahead = std::stoul(arguments.at(2));
  std::vector<Script> scripts(std::stoul(arguments.at(3)));
  ::prctl(PR_SET_TIMERSLACK, 1);  // or Linux may add 50 µs to each sleep

  const Links links(std::cin);
  std::map<std::string, Server> servers;
  for (std::string command, name; std::cin >> command >> name;) {
    Server& server = servers[name];
    std::ostringstream line;
    if (command == "connect") {
      std::string role;
      swim::Options options;
      std::cin >> role >> options.target >> options.socket;
      if (options.socket == "-") options.socket.clear();
      for (Script& script : scripts) {
        server.cells.emplace_back(links, name + "-" + std::to_string(server.cells.size()), role, options, script);
      }
    } else {
      swim::Slot slots = 0;
      std::cin >> slots;
      const auto figures =
          ahead == 0 ? round_trips(server, slots, period) : missed_deadlines(server, slots, period, ahead);
      for (const double figure : figures) line << figure << ' ';
    }
    std::cout << line.str() << std::endl;
  }
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
