// A MAC on a Gateway. It keeps its own record of the sources and ages, to compare with the scheduler's.
#pragma once

#include <chrono>
#include <map>
#include <random>

#include "grpc_client.h"
#include "swim/gateway.h"

// Only a failing test waits this long.
inline constexpr std::chrono::seconds kTimeout{60};

// Sources 0 to 5 are near and 6 to 11 far, on two channel types of two instances.
swim::Cell small_cell(const std::string& name);

class Mac {
 public:
  // A gateway without gRPC has no snapshots, so the tests fetch them themselves from `target`.
  Mac(const swim::Cell& cell, const swim::Options& options, const std::string& target = "");

  // Runs one slot, whose outcomes go into the next report. Returns whether the scheduler decided it.
  // If not, it sends `own`, or else grants one source.
  bool run_slot(std::chrono::nanoseconds timeout = {}, const std::vector<swim::Grant>& own = {});
  // Runs slots without waiting for answers, and replaces a source now and then.
  void run_with_churn(int slots);
  // Runs until the scheduler decides every slot, and requires that it then has the same sources and ages.
  void require_agreement();
  void restart_slots();  // The new numbering starts at 0.
  void join(swim::SourceId source, std::uint32_t group);
  void leave(swim::SourceId source);

  swim::Gateway gateway;
  swim::Report report{1000};  // the next report
  swim::Assignment issued;    // the last slot's grants

 private:
  struct Source {
    std::uint32_t group = 0;
    std::uint64_t age = 1;
  };
  void require_feasible() const;

  std::string name_;
  std::unique_ptr<swim::GrpcClient> snapshot_client_;
  std::map<swim::SourceId, Source> sources_;
  std::map<swim::SourceId, Source> reported_;  // as of the last report
  swim::SourceId next_source_ = 1'000'000;
  std::mt19937 random_{1};
};
