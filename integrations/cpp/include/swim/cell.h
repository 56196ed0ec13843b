// A cell's definition. The fields are those of `Cell` in scheduler.proto, which gives their ranges.
#pragma once

#if !defined(__cplusplus) || __cplusplus < 201703L
#error "This header needs C++17. From C or C++14, include <swim/swim.h>."
#endif

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

namespace swim {

// The gateway's own number for a device, such as its RNTI.
using SourceId = std::uint64_t;

// `count` identical instances, each of which carries one transmission a slot.
struct ChannelType {
  std::string name;
  std::uint32_t count = 1;
};

enum class Learning {
  automatic,  // `off` where success is given, and `group` where it is not
  off,        // use success as it is given
  group,      // one estimate for the whole group
  source,     // one estimate for each source
};

// Sources with one weight and one success probability for each channel type.
struct Group {
  std::string name;
  std::vector<SourceId> source_ids{};  // may be empty: sources can join in a report
  std::vector<double> success{};       // empty means unknown, to be learned
  double weight = 1;
  Learning learning = Learning::automatic;
  std::optional<double> sample_period{};  // slots between a source's samples; without it they are learned
  std::optional<double> age_limit{};      // in slots: the age that a source should not exceed
  std::optional<double> limit_share{};    // the share of time that it may be above the limit; by default 0.001
};

// Reports and grants name channel types and groups by their positions here, from 0.
struct Cell {
  std::string name;
  std::vector<ChannelType> channel_types{};
  std::vector<Group> groups{};
  std::string policy = "swim";
  std::optional<double> slot_duration{};  // seconds; it changes no decision
  std::optional<std::uint32_t> epoch_slots{};
  double cost_step = 0.2;
  std::vector<double> initial_costs{};
  std::uint32_t grant_expiry_slots = 256;
  bool wait_for_refresh = false;  // makes a simulation repeat exactly; not for a real radio
  std::string index_table{};
  std::optional<std::uint32_t> max_grants{};  // the most grants in a slot
  std::uint32_t candidates = 0;               // how many sources each assignment lists with their worths
};

}  // namespace swim
