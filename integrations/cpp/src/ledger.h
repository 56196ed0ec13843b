// The gateway's own account of its cell: it checks reports, and knows the sources and ages that a scheduler may lack.
#pragma once

#include <cstdint>
#include <limits>
#include <optional>
#include <unordered_map>
#include <vector>

#include "kept_report.h"
#include "swim/messages.h"

namespace swim {

// Each source with its group.
using Members = std::vector<Join>;

Members members_of(const Cell& cell);

class Ledger {
 public:
  // Throws std::invalid_argument if a source is listed twice.
  explicit Ledger(const Cell& cell);

  // Takes the channel types and groups of a new definition, and keeps the sources.
  void redefine(const Cell& cell);

  // What the scheduler would find wrong.
  Status check(const Report& report) const;
  Status check(const std::vector<Grant>& sent) const;

  // Takes in a report that passed the check.
  void record(const Report& report);
  void restart_slots() { last_slot_.reset(); }

  [[nodiscard]] std::optional<Slot> last_slot() const { return last_slot_; }
  [[nodiscard]] std::uint32_t grant_expiry_slots() const { return grant_expiry_slots_; }
  [[nodiscard]] std::optional<std::uint32_t> max_grants() const { return max_grants_; }
  [[nodiscard]] std::uint32_t candidates() const { return candidates_; }
  [[nodiscard]] std::size_t channel_types() const { return instances_.size(); }
  [[nodiscard]] bool has(SourceId source) const { return sources_.count(source) != 0; }
  // In the order of their ids.
  [[nodiscard]] Members members() const;

  // The slot after the latest one of which an outcome or an age was reported. Ages are known up to there.
  [[nodiscard]] std::optional<Slot> heard_until() const;
  // Below 1 if its freshest delivered sample was made in `slot` or later.
  [[nodiscard]] std::int64_t age(SourceId source, Slot slot) const;

 private:
  // Counts slots from the first report's, and goes on counting when the gateway's numbering restarts.
  using Time = std::int64_t;
  static constexpr Time kNever = std::numeric_limits<Time>::min();

  struct Source {
    std::uint32_t group = 0;
    Time sampled = -1;      // when its freshest delivered sample was made
    Time settled = kNever;  // that counts every delivery known from before this time
  };

  [[nodiscard]] bool has_whole_rows(const Report& report) const;
  Status check_outcomes(const Report& report) const;
  Status check_sources(const Report& report) const;
  Status check_present(const char* field, const std::vector<SourceId>& sources) const;
  Status check_usable(const std::vector<Instance>& usable) const;
  [[nodiscard]] Time time_of(Slot slot) const;

  std::vector<std::uint32_t> instances_;  // of each channel type
  std::size_t first_types_;               // before any update; a row of measurements may still be that short
  std::size_t groups_ = 0;
  std::uint32_t grant_expiry_slots_ = 0;
  std::optional<std::uint32_t> max_grants_;
  std::uint32_t candidates_ = 0;
  Pool pool_;
  std::pmr::unordered_map<SourceId, Source> sources_{pool_.get()};
  mutable std::vector<std::uint64_t> joined_;  // scratch for the checks
  mutable std::vector<std::uint64_t> listed_;
  // Distinct and all present. A MAC mostly measures the same sources again, and then they need no check.
  std::vector<SourceId> last_measured_;
  std::optional<Slot> last_slot_;
  Time now_ = -1;  // of the last report
  Time heard_until_ = kNever;
};

}  // namespace swim
