// Each fault strikes a real scheduler that serves one gateway of each kind.
#include <doctest/doctest.h>

#include <atomic>
#include <list>
#include <numeric>
#include <stdexcept>
#include <thread>

#include "mac.h"
#include "server.h"

using namespace std::chrono_literals;

namespace {

struct Cells {
  explicit Cells(std::vector<std::string> flags = {}) : server(std::move(flags)) {
    for (const std::string transport : kAllTransports) {
      swim::Options options = server.options(transport);
      options.log = [this](const std::string&) {
        ++log_lines;
        throw std::runtime_error("a log that fails must not end the process");
      };
      macs.emplace_back(small_cell(transport), options, server.options("grpc").target);
    }
    each([](Mac& mac) { mac.require_agreement(); });
  }

  void each(const std::function<void(Mac&)>& step) {
    auto mac = macs.begin();
    for (const std::string transport : kAllTransports) {
      CAPTURE(transport);
      step(*mac++);
    }
  }

  void run_until_disconnected(const std::string& code = "") {
    each([&](Mac& mac) {
      const auto deadline = std::chrono::steady_clock::now() + kTimeout;
      for (swim::Status status; status.ok() || (!code.empty() && status.code != code);) {
        REQUIRE_MESSAGE(std::chrono::steady_clock::now() < deadline, status.message);
        mac.run_slot(10ms);
        status = mac.gateway.connection(1ms);
      }
    });
  }

  Server server;
  std::atomic<int> log_lines = 0;
  std::list<Mac> macs;
};

void run_without_scheduler(Mac& mac) {
  mac.run_with_churn(400);
  REQUIRE(mac.issued.late);
}

void agree(Mac& mac) { mac.require_agreement(); }

}  // namespace

TEST_CASE("a scheduler that is killed and started again gets the cell, its sources and their ages") {
  const Folder state;
  std::vector<std::string> flags;
  SUBCASE("with nothing stored") {}
  SUBCASE("with an outdated store") { flags = {"--state-dir=" + state.path}; }
  Cells cells(flags);
  cells.server.kill();
  cells.run_until_disconnected("UNAVAILABLE");
  cells.each(run_without_scheduler);
  cells.server.start();
  cells.each([](Mac& mac) {
    REQUIRE(mac.gateway.connection(kTimeout).message == "");
    mac.run_with_churn(8);  // on a stream that has yet to catch up
    mac.require_agreement();
  });
  CHECK(cells.log_lines >= 2);
}

TEST_CASE("a short freeze is recovered from on the same stream") {
  Cells cells;
  for (const int slots : {30, 600}) {
    cells.server.process->freeze();
    cells.each([&](Mac& mac) { mac.run_with_churn(slots); });
    cells.server.process->resume();
    cells.each(agree);
  }
  CHECK(cells.log_lines == 0);
}

TEST_CASE("a cell of 200 grants a slot catches up after a freeze through small packets") {
  const Server server;
  swim::Cell cell{"wide", {{"all", 200}}, {{"all", std::vector<swim::SourceId>(1000), {0.75}}}};
  std::iota(cell.groups[0].source_ids.begin(), cell.groups[0].source_ids.end(), swim::SourceId{1} << 60U);
  max_send_buffer_bytes = 32'768;
  Mac mac(cell, server.options("socket alone"), server.options("grpc").target);
  mac.require_agreement();
  max_send_buffer_bytes = 0;
  const std::vector<swim::Grant> usual = mac.issued.grants;
  server.process->freeze();
  for (int slot = 0; slot < 300; ++slot) mac.run_slot({}, usual);
  server.process->resume();
  for (int slot = 0; slot < 3; ++slot) REQUIRE(mac.run_slot(kTimeout));
  mac.require_agreement();
}

TEST_CASE("a scheduler that stays frozen is abandoned, and reconnected when it resumes") {
  Cells cells;
  cells.server.process->freeze();
  cells.each(run_without_scheduler);
  cells.run_until_disconnected();
  cells.each(run_without_scheduler);
  cells.server.process->resume();
  cells.each(agree);
}

TEST_CASE("gateways can be closed while their calls wait for a frozen scheduler") {
  Cells cells;
  cells.server.process->freeze();
  for (const std::string transport : kAllTransports) {
    swim::Gateway connecting(small_cell("new"), cells.server.options(transport));
    CHECK(connecting.connection(100ms).code == "UNAVAILABLE");
  }
  cells.macs.clear();
}

TEST_CASE("a MAC that pauses for 6 s keeps its stream") {
  Cells cells;
  cells.each([](Mac& mac) { mac.run_slot(); });
  std::this_thread::sleep_for(6s);
  cells.each([](Mac& mac) { REQUIRE(mac.run_slot(kTimeout)); });
  CHECK(cells.log_lines == 0);
}

TEST_CASE("the newer gateway takes a cell over permanently") {
  Cells cells;
  std::list<Mac> newer;
  for (const std::string transport : kAllTransports) {
    swim::Cell cell = small_cell(transport);
    cell.groups[0].source_ids = {20, 21, 22};
    cell.channel_types[0].count = 1;
    // Over the other transport: the two share one set of rules.
    const swim::Options options = cells.server.options(transport == "grpc" ? "socket alone" : "grpc");
    newer.emplace_back(cell, options, cells.server.options("grpc").target).require_agreement();
  }
  SUBCASE("from one that is told so") {}
  SUBCASE("from one that reconnects without having been told") {
    cells.each([](Mac& mac) { mac.gateway.restart_slots(); });
  }
  cells.run_until_disconnected("ABORTED");
  cells.each(run_without_scheduler);
  CHECK(cells.macs.front().gateway.update(small_cell("grpc")).code == "ABORTED");
  CHECK(cells.macs.back().gateway.update(small_cell("socket alone")).code == "ABORTED");
  for (Mac& mac : newer) {
    REQUIRE(mac.run_slot(kTimeout));
    CHECK(mac.issued.grants.size() == 3);
    mac.require_agreement();
  }
}

TEST_CASE("ages carry over when the numbering restarts, also past a store that remembers the old one") {
  const Folder state;
  Cells cells({"--state-dir=" + state.path, "--checkpoint-seconds=1000"});
  cells.server.process->stop();  // which stores the cells as they are
  cells.run_until_disconnected();
  cells.server.start();
  cells.each([](Mac& mac) {
    mac.require_agreement();
    mac.restart_slots();
    mac.require_agreement();
  });
  cells.server.kill();
  cells.server.start();
  cells.each(agree);
}
