// What the scheduler has yet to hear, and how it is folded into the next report. docs/protocol.md has the rules.
#pragma once

#include <array>
#include <deque>
#include <map>
#include <set>
#include <vector>

#include "ledger.h"

namespace swim {

// What was sent over the air in a slot.
struct Substitution {
  Slot slot = 0;
  std::vector<Grant> grants{};
  bool in_time = false;
};

struct Request {
  KeptReport report;
  std::vector<const Substitution*> substitutions;  // valid until a slot is played
};

// The most entries that one kind of news adds to a report.
std::size_t instalment(std::size_t largest_request);

class Backlog {
 public:
  explicit Backlog(const Ledger& ledger);

  void lose_stream();
  // Its scheduler has the sources `theirs`.
  void begin_stream(const Members& theirs, std::size_t largest_request);
  void renumber();

  void play(Slot slot, const std::vector<Grant>& grants, bool in_time, bool told);
  [[nodiscard]] bool came_in_time(Slot slot) const;
  // Keeps what a report says.
  void hold(const Report& report, bool has_stream);

  [[nodiscard]] bool has_too_many_changes() const { return joined_.size() + left_.size() > instalment_; }
  // Fills `request` with the report, which the ledger has recorded, all that is held, and an instalment of the ages.
  void merge(const Report& report, Request& request);

 private:
  // Slots whose grants and outcomes are remembered. No MAC waits longer for an outcome.
  static constexpr std::size_t kKeptSlots = 256;

  void give_up(Slot slot) { horizon_ = std::max(horizon_, slot + 1); }
  void owe(SourceId source);
  void keep_outcomes(std::size_t most);
  void make_way_for(const Report& report);
  void hold_members(const Report& report);
  void hold_measurements(const Report& report);
  [[nodiscard]] bool adds_to(const Report& report) const;
  void take_substitutions(Slot before, std::vector<const Substitution*>& taken);
  void take_outcomes(const Report& report, Report& merged);
  void take_measurements(Report& merged);
  void take_ages(const Report& report, Report& merged);

  const Ledger& ledger_;
  std::size_t instalment_;
  Pool pool_;
  std::pmr::deque<Outcome> outcomes_{pool_.get()};
  std::pmr::map<SourceId, std::uint32_t> joined_{pool_.get()};
  std::pmr::set<SourceId> left_{pool_.get()};
  KeptReport measured_;
  std::array<Substitution, kKeptSlots> played_;  // by slot, modulo their number
  std::array<bool, kKeptSlots> is_played_{};
  std::pmr::set<Slot> untold_{pool_.get()};
  std::pmr::set<SourceId> owed_{pool_.get()};
  Slot horizon_ = 0;
  bool horizon_moves_ = false;  // up to the latest slot heard of, at the next report
  bool new_stream_ = false;
};

}  // namespace swim
