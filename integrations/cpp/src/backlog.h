// What the scheduler has not been told yet, and how it is merged into the next report.
//
// While a gateway has no stream, or its scheduler lags, reports are *held* instead of sent. They are not replayed
// afterwards, since their slots are past. Their contents are merged into the next report, in bounded space: what is too
// old or too much is replaced by the ages that resulted from it. docs/protocol.md has the rules.
#pragma once

#include <array>
#include <deque>
#include <map>
#include <set>
#include <vector>

#include "ledger.h"

namespace swim {

// The grants that the MAC really issued in a slot. The scheduler is sent them if they differ from its assignment.
struct Substitution {
  Slot slot = 0;
  std::vector<Grant> grants{};
  bool answered_in_time = false;  // whether the scheduler's assignment had come when the MAC collected the slot
};

// The contents of one ScheduleRequest.
struct Request {
  ReusableReport report;
  // These point into the Backlog, and are valid until its next `record_issued`.
  std::vector<const Substitution*> substitutions;
};

// The most entries of one kind that may be added to a report, on a stream that limits requests to this size.
std::size_t batch_size(std::size_t max_request_bytes);

// The contents of the held reports, the recent grants, and the sources whose ages must be sent. backlog.cc describes
// each method, and defines the terms.
class Backlog {
 public:
  explicit Backlog(const Ledger& ledger);

  void begin_stream(const Members& scheduler_members, std::size_t max_request_bytes);
  void end_stream();
  void restart_numbering();

  void record_issued(Slot slot, const std::vector<Grant>& grants, bool answered_in_time, bool scheduler_knows);
  [[nodiscard]] bool was_answered_in_time(Slot slot) const;
  void hold(const Report& report, bool has_stream);

  [[nodiscard]] bool has_too_many_membership_changes() const;
  void merge_into(const Report& report, Request& request);

 private:
  // Slots for which grants and outcomes are remembered. It equals the default time after which a grant expires.
  static constexpr std::size_t kHistorySlots = 256;

  void move_cutoff_past(Slot slot);
  void mark_age_pending(SourceId source);
  void trim_outcomes(std::size_t max_count);
  void drop_incompatible_outcomes(const Report& report);
  void hold_membership_changes(const Report& report);
  void hold_measurements(const Report& report);
  [[nodiscard]] bool needs_merge(const Report& report) const;
  void take_substitutions(Slot report_slot, std::vector<const Substitution*>& taken);
  void take_membership_changes(const Report& report, Report& merged);
  void take_outcomes(const Report& report, Report& merged);
  void take_measurements(const Report& report, Report& merged);
  void take_ages(const Report& report, Report& merged);
  void mark_uncredited_acks(const std::vector<Outcome>& outcomes);
  void fill_in_ages(std::vector<Age>& ages, Slot ages_slot) const;

  const Ledger& ledger_;
  std::size_t batch_size_;
  NodePool pool_;

  // These four members keep the contents of the held reports.
  std::pmr::deque<Outcome> outcomes_{pool_.get()};              // oldest first
  std::pmr::map<SourceId, std::uint32_t> joined_{pool_.get()};  // each source's group
  std::pmr::set<SourceId> left_{pool_.get()};
  ReusableReport measurements_;  // only its quality fields are used

  // A ring buffer of the recent slots' grants, indexed by slot modulo kHistorySlots, and which positions are in use.
  std::array<Substitution, kHistorySlots> issued_;
  std::array<bool, kHistorySlots> is_occupied_{};
  // The slots in that buffer whose grants must still be sent as substitutions.
  std::pmr::set<Slot> unreported_slots_{pool_.get()};

  std::pmr::set<SourceId> pending_ages_{pool_.get()};
  Slot ack_cutoff_ = 0;
  // Whether an age has become pending through a held report or a new stream, since the cutoff last caught up.
  bool has_new_pending_ages_ = false;
  // Whether the current stream has yet to carry a report.
  bool stream_is_new_ = false;
};

}  // namespace swim
