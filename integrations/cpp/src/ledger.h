// The gateway's own record of its cell's sources, kept from the reports that pass through it. It checks each report as
// the scheduler would, and its ages bring a scheduler up to date after an outage.
#pragma once

#include <cstdint>
#include <limits>
#include <optional>
#include <unordered_map>
#include <vector>

#include "preallocated.h"
#include "swim/messages.h"

namespace swim {

// A cell's sources, each with the position of its group.
using Members = std::vector<Join>;

Members members_of(const Cell& cell);

class Ledger {
 public:
  // Throws std::invalid_argument if a source is listed twice.
  explicit Ledger(const Cell& cell);

  // Takes the settings of a new definition. The present sources stay, whichever ones `cell` lists.
  void set_cell(const Cell& cell);

  // These return the reason why the scheduler would reject a report or a substitution, or a good Status.
  Status check(const Report& report) const;
  Status check(const std::vector<Grant>& sent) const;

  // Advances the clock to a valid report's slot, and applies its leaves, joins, outcomes and ages, in that order.
  void record_report(const Report& report);
  // Makes the next report count as one slot after the last report, whatever its slot number is.
  void restart_numbering() { last_slot_.reset(); }

  // The slot of the last report. It is absent before the first report of a numbering.
  [[nodiscard]] std::optional<Slot> last_slot() const { return last_slot_; }
  [[nodiscard]] std::uint32_t grant_expiry_slots() const { return grant_expiry_slots_; }
  [[nodiscard]] std::optional<std::uint32_t> max_grants() const { return max_grants_; }
  [[nodiscard]] std::uint32_t candidates() const { return candidates_; }
  [[nodiscard]] std::size_t channel_types() const { return instance_counts_.size(); }
  [[nodiscard]] bool has(SourceId source) const { return sources_.count(source) != 0; }
  // The present sources, sorted by id.
  [[nodiscard]] Members members() const;

  // The slot before which the MAC has given feedback: the one after the latest outcome's, or the latest to which a
  // reported age refers. It is absent until an outcome or an age has been reported.
  [[nodiscard]] std::optional<Slot> feedback_until() const;
  // The source's age in `slot`. It is below 1 if the freshest delivered sample is from that slot or later.
  [[nodiscard]] std::int64_t age(SourceId source, Slot slot) const;

 private:
  // A slot on the ledger's own clock, which starts at 0 and keeps rising when the MAC's numbering restarts.
  using Time = std::int64_t;
  static constexpr Time kNever = std::numeric_limits<Time>::min();

  struct Source {
    std::uint32_t group = 0;
    // When its freshest delivered sample was generated. The default gives an age of 1 at time 0.
    Time generation_time = -1;
    // The time up to which the generation time is known, from its latest ACK or its latest reported age.
    Time known_until = kNever;
  };

  [[nodiscard]] bool has_whole_rows(const Report& report) const;
  Status check_outcomes(const Report& report) const;
  Status check_sources(const Report& report) const;
  Status check_present(const char* field, const std::vector<SourceId>& sources) const;
  Status check_usable(const std::vector<Instance>& usable) const;
  void record_outcomes(const Report& report);
  void record_ages(const Report& report);
  [[nodiscard]] Time time_of(Slot slot) const;

  std::vector<std::uint32_t> instance_counts_;  // the count of each channel type
  // The number of channel types before any update. A row of measurements may still be that short.
  std::size_t initial_type_count_;
  std::size_t group_count_ = 0;
  std::uint32_t grant_expiry_slots_ = 0;
  std::optional<std::uint32_t> max_grants_;
  std::uint32_t candidates_ = 0;
  NodePool pool_;
  std::pmr::unordered_map<SourceId, Source> sources_{pool_.get()};
  // The checks sort ids in these two lists, so that they need not allocate.
  mutable std::vector<std::uint64_t> sorted_joins_;
  mutable std::vector<std::uint64_t> scratch_;
  // The sources of the last measurements, which are distinct and all present. A MAC usually measures the same sources
  // again, and the list then needs no second check.
  std::vector<SourceId> last_measured_;
  std::optional<Slot> last_slot_;
  Time now_ = -1;  // the time of the last report
  Time feedback_until_time_ = kNever;
};

}  // namespace swim
