#include "mac.h"

#include <doctest/doctest.h>

#include <set>
#include <thread>

#include "wire.h"

using namespace std::chrono_literals;

swim::Cell small_cell(const std::string& name) {
  return {name,
          {{"low", 2}, {"high", 2}},
          {{"near", {0, 1, 2, 3, 4, 5}, {0.9, 0.6}}, {"far", {6, 7, 8, 9, 10, 11}, {}, 2.0, swim::Learning::source}}};
}

Mac::Mac(const swim::Cell& cell, const swim::Options& options, const std::string& target)
    : gateway(cell, options), name_(cell.name) {
  if (options.target.empty()) snapshot_client_ = swim::new_grpc_client({target}, name_);
  for (std::uint32_t group = 0; group < cell.groups.size(); ++group) {
    for (const auto source : cell.groups[group].source_ids) sources_[source] = {group};
  }
}

bool Mac::run_slot(std::chrono::nanoseconds timeout, const std::vector<swim::Grant>& own) {
  const swim::Slot slot = report.slot;
  REQUIRE(gateway.submit(report).message == "");
  reported_ = sources_;
  issued = gateway.collect(slot, timeout);
  if (issued.late) {
    REQUIRE(issued.grants.empty());
    issued.grants = {{std::next(sources_.begin(), static_cast<int>(slot % sources_.size()))->first, 0, 0}};
    if (!own.empty()) issued.grants = own;
    REQUIRE(gateway.substitute(slot, issued.grants).message == "");
  }
  require_feasible();

  report.clear();
  report.slot = slot + 1;
  for (auto& [id, source] : sources_) ++source.age;
  for (const swim::Grant& grant : issued.grants) {
    const bool delivered = std::bernoulli_distribution(0.75)(random_);
    if (delivered) sources_[grant.source].age = 1;
    report.outcomes.push_back({slot, grant.source, delivered ? swim::Result::ack : swim::Result::nack});
  }
  return !issued.late;
}

void Mac::require_feasible() const {
  std::set<swim::SourceId> sources;
  std::set<std::pair<std::uint32_t, std::uint32_t>> instances;
  for (const auto& [source, type, instance] : issued.grants) {
    REQUIRE(sources_.count(source) == 1);
    REQUIRE(sources.insert(source).second);
    REQUIRE(instances.emplace(type, instance).second);
  }
}

void Mac::run_with_churn(int slots) {
  for (int slot = 0; slot < slots; ++slot) {
    if (slot % 25 == 7) {
      leave(sources_.rbegin()->first);
      join(next_source_, static_cast<std::uint32_t>(next_source_ % 2));
      ++next_source_;
    }
    run_slot();
  }
}

void Mac::require_agreement() {
  const auto deadline = std::chrono::steady_clock::now() + kTimeout;
  while (!run_slot(kTimeout)) {
    REQUIRE_MESSAGE(std::chrono::steady_clock::now() < deadline, gateway.connection().message);
    std::this_thread::sleep_for(5ms);
  }
  for (int slot = 0; slot < 2; ++slot) REQUIRE_MESSAGE(run_slot(kTimeout), gateway.connection(1s).message);

  swim::Snapshot snapshot;
  if (std::string bytes; snapshot_client_) {
    REQUIRE(snapshot_client_->call("GetSnapshot", swim::wire::request_for(name_), bytes).message == "");
    REQUIRE(swim::wire::read_snapshot(bytes, snapshot).ok());
  } else {
    REQUIRE(gateway.snapshot(snapshot).message == "");
  }
  REQUIRE(snapshot.sources.size() == reported_.size());
  for (const auto& on_scheduler : snapshot.sources) {
    CAPTURE(on_scheduler.id);
    REQUIRE(on_scheduler.group == reported_.at(on_scheduler.id).group);
    REQUIRE(on_scheduler.age == reported_.at(on_scheduler.id).age);
  }
}

void Mac::restart_slots() {
  // The last outcomes are reported, and nothing is sent, in a slot of the old numbering.
  report.usable.emplace();
  REQUIRE(run_slot(kTimeout));
  gateway.restart_slots();
  report.slot = 0;
}

void Mac::join(swim::SourceId source, std::uint32_t group) {
  sources_[source].group = group;
  report.joins.push_back({source, group});
}

void Mac::leave(swim::SourceId source) {
  sources_.erase(source);
  report.leaves.push_back(source);
}
