// What a MAC and the scheduler tell each other. scheduler.proto has the same fields, as parallel lists.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "swim/cell.h"

namespace swim {

// The gateway's own number for a slot. It rises, and may skip. SlotUnwrapper makes it from frame counters.
using Slot = std::uint64_t;

enum class Result {
  ack = 1,
  nack = 2,
  not_sent = 3,  // the grant was not used, which says nothing about the link
};

// What became of one transmission. An ACK that follows a NACK for the same slot and source credits the delivery.
struct Outcome {
  Slot slot = 0;  // of the transmission
  SourceId source = 0;
  Result result{};
  // How many slots old the sample was when it was sent. Absent means fresh.
  std::optional<std::uint64_t> sample_age{};
  // With it, the outcome counts even if the scheduler made no such grant, as for a retransmission.
  // Give it for all outcomes of a report, or for none.
  std::optional<std::uint32_t> channel_type{};
};

struct Age {
  SourceId source = 0;
  std::uint64_t age = 0;  // in slots, 1 or more
};

struct Join {
  SourceId source = 0;
  std::uint32_t group = 0;
};

struct Instance {
  std::uint32_t channel_type = 0;
  std::uint32_t instance = 0;
};

// The slot to decide, and what the MAC has learned since its last report.
// Its parts apply in this order: leaves, joins, outcomes, ages, quality.
struct Report {
  Slot slot = 0;
  std::vector<SourceId> leaves{};
  std::vector<Join> joins{};  // a new source starts at age 1; a known one moves to the group and keeps its age
  std::vector<Outcome> outcomes{};

  std::vector<Age> ages{};          // they overrule the scheduler's own count
  std::optional<Slot> ages_slot{};  // the slot to which the ages refer; absent means `slot`

  // Measurements: for each of these sources, a row of `quality` with one value for each channel type.
  // Higher is better, on any one scale: SINR in dB, CQI or RSSI. NaN means not measured.
  std::vector<SourceId> quality_source_ids{};
  std::vector<float> quality{};
  std::optional<Slot> quality_slot{};  // when they were measured; absent means the latest slot with feedback

  // For this slot alone: sources that must get no grant, and the instances that may be granted (absent means all).
  std::vector<SourceId> empty_source_ids{};
  std::optional<std::vector<Instance>> usable{};
  std::optional<std::uint32_t> max_grants{};  // the cell's cap holds too

  // Empties the report for the next slot. Its lists keep their memory, except `usable`, which becomes absent.
  void clear();
};

struct Grant {
  SourceId source = 0;
  std::uint32_t channel_type = 0;
  std::uint32_t instance = 0;
};

struct Assignment {
  Slot slot = 0;
  bool late = true;             // no answer came in time, so there are no grants: the MAC's own scheduler must act
  std::vector<Grant> grants{};  // by falling worth, so a MAC that cannot issue all should drop the last ones

  // The sources of highest worth, granted or not, best first. A worth is the value of one grant. Each candidate has a
  // row of `worths`, with a value for each channel type, where 0 forbids that type. A candidate counts as granted once
  // `substitute` says so.
  std::vector<SourceId> candidate_source_ids{};
  std::vector<float> worths{};
};

// A cell's dual costs, ages and estimates, as of its last slot.
struct Snapshot {
  struct Source {
    SourceId id = 0;
    std::uint32_t group = 0;
    std::uint64_t age = 0;
    bool dead = false;  // it has stopped answering, and is only probed
  };
  std::vector<double> dual_costs;  // one for each channel type
  std::vector<Source> sources;
  // Success probabilities and the counts behind them, laid out as in GetSnapshotResponse.
  std::vector<float> estimates;
  std::vector<float> trials;
};

// The result of a call.
struct [[nodiscard]] Status {
  // Empty if all is well. Else the name of a gRPC status, such as "UNAVAILABLE", or of a RejectionCode, such as
  // "STALE_SLOT".
  std::string code{};
  std::string message{};  // the cause, for people

  [[nodiscard]] bool ok() const { return code.empty(); }
};

}  // namespace swim
