// Merges the contents of *held* reports, which could not be sent in their own slots, into the next report.
//
// - The *ledger* is the gateway's own record of the sources and their ages. It has recorded every report, held or not.
// - An age is *pending* if the scheduler's count of it may be wrong, so that the ledger's value must be sent.
// - A *batch* is the most entries of one kind (outcomes, ages, grants, or joins and leaves) that are added to one
//   report, so that the request fits a message.
// - A *substitution* tells the scheduler which grants were really issued in a slot, if they differ from its assignment.
// - The *ACK cutoff* is the first slot for which the scheduler is sure to credit an ACK. For an earlier slot it may not
//   know the grant, or may have been sent an age that covers the slot. An ACK from before the cutoff therefore makes
//   its source's age pending.
#include "backlog.h"

#include <algorithm>

namespace swim {
namespace {

// Entries. This caps the held outcomes, and the batch on a stream that allows very large requests.
constexpr std::size_t kMaxBatchSize = 4096;
// Bytes of a request for each entry of a batch. One entry of every kind takes at most 74 bytes in all, and the rest is
// left for the report's own contents.
constexpr std::size_t kBytesPerEntry = 128;
// Entries of a batch that a substitution uses up beside its grants, for its slot number and its framing.
constexpr std::size_t kSubstitutionOverhead = 2;
// The grants for which each position of the ring buffer reserves room at first. A slot with more makes them all grow.
constexpr std::size_t kReservedGrants = 64;

}  // namespace

std::size_t batch_size(std::size_t max_request_bytes) {
  return std::clamp<std::size_t>(max_request_bytes / kBytesPerEntry, 1, kMaxBatchSize);
}

Backlog::Backlog(const Ledger& ledger) : ledger_(ledger), batch_size_(kMaxBatchSize) {
  for (Substitution& each : issued_) each.grants.reserve(kReservedGrants);
}

// Prepares to bring a new stream's scheduler up to date. The differences between its sources and the ledger's become
// joins and leaves, and every age becomes pending.
void Backlog::begin_stream(const Members& scheduler_members, std::size_t max_request_bytes) {
  left_.clear();
  joined_.clear();
  pending_ages_.clear();
  for (const auto& [source, group] : ledger_.members()) {
    joined_.emplace_hint(joined_.end(), source, group);
    mark_age_pending(source);
  }
  for (const auto& [source, group] : scheduler_members) {
    const auto member = joined_.find(source);
    if (member == joined_.end()) {
      left_.insert(source);
    } else if (member->second == group) {
      joined_.erase(member);
    }
  }
  stream_is_new_ = true;
  batch_size_ = batch_size(max_request_bytes);
}

// Marks the grants whose outcomes may still come as unreported, since the next stream's scheduler may not know them.
void Backlog::end_stream() {
  const Slot first_in_flight = ledger_.feedback_until().value_or(0);
  for (std::size_t position = 0; position < kHistorySlots; ++position) {
    const Slot slot = issued_[position].slot;
    if (is_occupied_[position] && slot >= first_in_flight) unreported_slots_.insert(slot);
  }
}

// Forgets the measurements, outcomes and grants, whose slot numbers mean nothing once the MAC's numbering restarts.
void Backlog::restart_numbering() {
  measurements_.clear();
  outcomes_.clear();
  is_occupied_ = {};
  unreported_slots_.clear();
}

// Stores a slot's grants in the ring buffer. Unless `scheduler_knows` them, they will be sent as a substitution.
// If two slots compete for one position, the later slot keeps it, and the earlier one can no longer be reported.
void Backlog::record_issued(Slot slot, const std::vector<Grant>& grants, bool answered_in_time, bool scheduler_knows) {
  const std::size_t position = slot % kHistorySlots;
  Substitution& entry = issued_[position];
  if (is_occupied_[position]) {
    if (entry.slot > slot) {
      move_cutoff_past(slot);
      return;
    }
    if (entry.slot < slot && unreported_slots_.count(entry.slot) != 0) {
      unreported_slots_.erase(entry.slot);
      move_cutoff_past(entry.slot);
    }
  }
  if (grants.size() > entry.grants.capacity()) {
    // All positions grow now, and with room to spare, so that the following slots need not allocate one by one.
    for (Substitution& each : issued_) each.grants.reserve(2 * grants.size());
  }
  is_occupied_[position] = true;
  entry.slot = slot;
  entry.grants = grants;
  entry.answered_in_time = answered_in_time;
  if (!scheduler_knows) unreported_slots_.insert(slot);
}

// Whether the scheduler's assignment for a collected slot came in time. False if the slot is no longer kept.
bool Backlog::was_answered_in_time(Slot slot) const {
  const std::size_t position = slot % kHistorySlots;
  return is_occupied_[position] && issued_[position].slot == slot && issued_[position].answered_in_time;
}

// Keeps the contents of a report that cannot be sent now, to merge them into a later report.
void Backlog::hold(const Report& report, bool has_stream) {
  hold_measurements(report);
  drop_incompatible_outcomes(report);
  outcomes_.insert(outcomes_.end(), report.outcomes.begin(), report.outcomes.end());
  trim_outcomes(kMaxBatchSize);
  // Reported ages are sent later from the ledger. So is the age of a source that joins, because the scheduler would
  // count it from the later report that carries the join.
  for (const Age& each : report.ages) mark_age_pending(each.source);
  for (const Join& each : report.joins) mark_age_pending(each.source);
  if (has_stream) {
    hold_membership_changes(report);
  } else {
    // `begin_stream` works out the joins, leaves and pending ages afresh, so they need not grow during an outage.
    pending_ages_.clear();
  }
}

// Whether the held joins and leaves exceed a batch. They are never split, so only a new stream can recover from that.
bool Backlog::has_too_many_membership_changes() const { return joined_.size() + left_.size() > batch_size_; }

// Fills `request` with the report, all that is held, and a batch of the pending ages, and removes those from the
// backlog. The ledger must have recorded the report already.
void Backlog::merge_into(const Report& report, Request& request) {
  ReusableReport& merged = request.report;
  // This comes first because it can move the cutoff, on which the other steps depend.
  take_substitutions(report.slot, request.substitutions);
  if (!needs_merge(report)) {
    merged.set_usable_present(report.usable.has_value());  // The copy below then reuses that list's memory.
    static_cast<Report&>(merged) = report;
    return;
  }
  if (stream_is_new_) {
    // A new stream's scheduler cannot be relied on to know any earlier grant.
    ack_cutoff_ = report.slot;
    stream_is_new_ = false;
  }
  merged.copy_slot_constraints(report);
  auto& empty = merged.empty_source_ids;
  const auto has_left = [&](SourceId source) { return !ledger_.has(source); };
  empty.erase(std::remove_if(empty.begin(), empty.end(), has_left), empty.end());
  take_membership_changes(report, merged);
  take_outcomes(report, merged);
  take_measurements(report, merged);
  take_ages(report, merged);
}

// Notes that the scheduler will never be told this slot's grants, and so will ignore their outcomes.
void Backlog::move_cutoff_past(Slot slot) { ack_cutoff_ = std::max(ack_cutoff_, slot + 1); }

// Notes that the ledger's age of this source must be sent, as of the latest feedback.
void Backlog::mark_age_pending(SourceId source) {
  pending_ages_.insert(source);
  has_new_pending_ages_ = true;
}

// Drops the oldest held outcomes beyond `max_count`. Their sources' ages become pending in their place.
void Backlog::trim_outcomes(std::size_t max_count) {
  while (outcomes_.size() > max_count) {
    mark_age_pending(outcomes_.front().source);
    outcomes_.pop_front();
  }
}

// Replaces the held outcomes by pending ages, if they cannot share a report with this report's outcomes. A report
// gives the channel type either for all of its outcomes or for none.
void Backlog::drop_incompatible_outcomes(const Report& report) {
  if (outcomes_.empty() || report.outcomes.empty()) return;
  const bool held_have_types = outcomes_.front().channel_type.has_value();
  const bool new_have_types = report.outcomes.front().channel_type.has_value();
  if (held_have_types != new_have_types) trim_outcomes(0);
}

// Adds a report's leaves and joins to the held ones. A leave cancels a held join. A join does not cancel a held leave:
// the scheduler applies leaves first, so a source that left and came back starts afresh.
void Backlog::hold_membership_changes(const Report& report) {
  for (const SourceId source : report.leaves) {
    left_.insert(source);
    joined_.erase(source);
  }
  for (const auto& [source, group] : report.joins) joined_[source] = group;
}

// Keeps a report's channel measurements, if it has any, in place of the ones held before.
//
// Measurements without a slot belong to the latest slot with feedback. That slot is filled in now, because the
// scheduler would otherwise take them to be as fresh as the later report that carries them.
void Backlog::hold_measurements(const Report& report) {
  if (report.quality_source_ids.empty()) return;
  const Slot feedback_until = ledger_.feedback_until().value_or(report.slot);
  const Slot latest_with_feedback = feedback_until > 0 ? feedback_until - 1 : 0;
  measurements_.quality_source_ids = report.quality_source_ids;
  measurements_.quality = report.quality;
  measurements_.quality_slot = report.quality_slot.value_or(latest_with_feedback);
}

// Whether anything must be added to the report. Usually nothing must, and it is sent as it was submitted.
bool Backlog::needs_merge(const Report& report) const {
  if (stream_is_new_ || !pending_ages_.empty()) return true;
  if (!outcomes_.empty() || !joined_.empty() || !left_.empty() || measurements_.quality_slot) return true;
  // An outcome from before the cutoff may make an age pending.
  const auto is_before_cutoff = [&](const Outcome& each) { return each.slot < ack_cutoff_; };
  return std::any_of(report.outcomes.begin(), report.outcomes.end(), is_before_cutoff);
}

// Removes the unreported grants, and sets `taken` to those to send with the report for `report_slot`, oldest first.
// The newest slots are taken until a batch is full. The others are never reported, so the ACK cutoff moves past them.
void Backlog::take_substitutions(Slot report_slot, std::vector<const Substitution*>& taken) {
  taken.clear();
  taken.reserve(kHistorySlots);
  std::size_t entries = 0;
  for (auto slot = unreported_slots_.rbegin(); slot != unreported_slots_.rend(); ++slot) {
    if (*slot < report_slot && entries < batch_size_) {
      const Substitution& issued = issued_[*slot % kHistorySlots];
      taken.push_back(&issued);
      entries += kSubstitutionOverhead + issued.grants.size();
    } else {
      move_cutoff_past(std::min(*slot, report_slot - 1));
    }
  }
  unreported_slots_.clear();
  std::reverse(taken.begin(), taken.end());
}

// Moves the held joins and leaves, combined with the report's own, into `merged`.
void Backlog::take_membership_changes(const Report& report, Report& merged) {
  hold_membership_changes(report);
  merged.leaves.assign(left_.begin(), left_.end());
  merged.joins.clear();
  for (const auto& [source, group] : joined_) merged.joins.push_back({source, group});
  left_.clear();
  joined_.clear();
}

// Moves the held outcomes into `merged`, followed by the report's own. A held outcome is replaced by a pending age if
// it does not fit the batch, or if its grant is too old for the scheduler to know.
void Backlog::take_outcomes(const Report& report, Report& merged) {
  drop_incompatible_outcomes(report);
  trim_outcomes(batch_size_);
  const Slot expiry_slots = std::min<Slot>(ledger_.grant_expiry_slots(), kHistorySlots);
  merged.outcomes.clear();
  for (const Outcome& each : outcomes_) {
    const bool has_expired = report.slot >= expiry_slots && each.slot <= report.slot - expiry_slots;
    if (has_expired) {
      mark_age_pending(each.source);
    } else {
      merged.outcomes.push_back(each);
    }
  }
  outcomes_.clear();
  merged.outcomes.insert(merged.outcomes.end(), report.outcomes.begin(), report.outcomes.end());
}

// Moves the held measurements, or the report's own if it has any, into `merged`. Sources that have left since are
// omitted, because the scheduler rejects a measurement of an unknown source.
void Backlog::take_measurements(const Report& report, Report& merged) {
  hold_measurements(report);
  const auto& sources = measurements_.quality_source_ids;
  merged.quality_source_ids.clear();
  merged.quality.clear();
  merged.quality_slot = measurements_.quality_slot;
  const std::size_t row_length = measurements_.quality.size() / std::max<std::size_t>(sources.size(), 1);
  for (std::size_t row = 0; row < sources.size(); ++row) {
    if (!ledger_.has(sources[row])) continue;
    const float* values = &measurements_.quality[row * row_length];
    merged.quality_source_ids.push_back(sources[row]);
    merged.quality.insert(merged.quality.end(), values, values + row_length);
  }
  measurements_.clear();
}

// Moves a batch of the pending ages, lowest ids first, into `merged`, together with the report's own ages. `merged`
// must have its outcomes already. All ages in a report refer to one slot, so the report's own ages are read back from
// the ledger too.
void Backlog::take_ages(const Report& report, Report& merged) {
  auto& ages = merged.ages;
  ages.clear();
  merged.ages_slot.reset();
  const auto feedback_until = ledger_.feedback_until();
  if (!feedback_until) {
    // No outcome or age was ever reported, so the ledger knows no more than the scheduler does.
    pending_ages_.clear();
    return;
  }
  if (has_new_pending_ages_) {
    // The ages must reflect all feedback so far, including the outcomes that they replace.
    ack_cutoff_ = std::max(ack_cutoff_, *feedback_until);
    has_new_pending_ages_ = false;
  }
  mark_uncredited_acks(merged.outcomes);
  while (!pending_ages_.empty() && ages.size() < batch_size_) {
    ages.push_back({*pending_ages_.begin()});
    pending_ages_.erase(pending_ages_.begin());
  }
  const bool has_batch = !ages.empty();

  // The ages refer to the cutoff, as far as the feedback reaches. A later slot would push the cutoff forward with every
  // batch, and delayed ACKs would then keep making ages pending.
  Slot ages_slot = std::min(ack_cutoff_, *feedback_until);
  if (!report.ages.empty()) {
    const Slot reported_slot = report.ages_slot.value_or(report.slot);
    ages_slot = has_batch ? std::max(ages_slot, reported_slot) : reported_slot;
  }
  if (has_batch) ack_cutoff_ = std::max(ack_cutoff_, ages_slot);

  ages.insert(ages.end(), report.ages.begin(), report.ages.end());
  fill_in_ages(ages, ages_slot);
  if (!ages.empty()) merged.ages_slot = ages_slot;
}

// Makes the age pending for each ACK from before the cutoff, which the scheduler may ignore. No age is needed if the
// source has since delivered a sample that was generated at the cutoff or later, because the scheduler credits that
// delivery itself.
void Backlog::mark_uncredited_acks(const std::vector<Outcome>& outcomes) {
  for (const Outcome& each : outcomes) {
    const bool is_uncredited = each.slot < ack_cutoff_ && each.result == Result::ack;
    if (is_uncredited && ledger_.has(each.source) && ledger_.age(each.source, ack_cutoff_) > 0) {
      pending_ages_.insert(each.source);
    }
  }
}

// Sorts the entries by source, drops duplicates and sources that have left, and sets each age to the ledger's.
void Backlog::fill_in_ages(std::vector<Age>& ages, Slot ages_slot) const {
  const auto has_lower_source = [](const Age& a, const Age& b) { return a.source < b.source; };
  const auto has_same_source = [](const Age& a, const Age& b) { return a.source == b.source; };
  const auto has_left = [&](const Age& each) { return !ledger_.has(each.source); };
  std::sort(ages.begin(), ages.end(), has_lower_source);
  ages.erase(std::unique(ages.begin(), ages.end(), has_same_source), ages.end());
  ages.erase(std::remove_if(ages.begin(), ages.end(), has_left), ages.end());
  for (Age& each : ages) {
    // A sample from `ages_slot` or later gives an age below 1, and the protocol's least age is 1.
    each.age = static_cast<std::uint64_t>(std::max<std::int64_t>(ledger_.age(each.source, ages_slot), 1));
  }
}

}  // namespace swim
