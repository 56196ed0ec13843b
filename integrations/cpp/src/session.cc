#include "session.h"

#include <algorithm>
#include <string>
#include <unordered_map>
#include <unordered_set>
#include <utility>

namespace swim {
namespace {

// For a MAC that submits and never collects.
constexpr std::size_t kMostOpen = 4096;
// How far back grants and held outcomes are kept. By default the scheduler gives up on a grant after as many slots.
constexpr std::size_t kMemorySlots = 256;
// This many stale slots in a row, each after the last, are a new numbering and no passing fault.
constexpr int kStaleInARow = 5;
// So that the ages of a large cell fit the socket's packets.
constexpr std::size_t kAgesInOneReport = 4096;

template <typename Entry, typename Condition>
bool remove_where(std::vector<Entry>& entries, Condition condition) {
  const auto size = entries.size();
  entries.erase(std::remove_if(entries.begin(), entries.end(), condition), entries.end());
  return entries.size() != size;
}

template <typename Entry>
void append(std::vector<Entry>& entries, const std::vector<Entry>& more) {
  entries.insert(entries.end(), more.begin(), more.end());
}

// The first entry that is not before `slot`.
template <typename Entries>
auto first_from(Entries& entries, Slot slot) {
  return std::partition_point(entries.begin(), entries.end(), [slot](const auto& each) { return each.slot < slot; });
}

}  // namespace

void Report::clear() {
  slot = 0;
  leaves.clear();
  joins.clear();
  outcomes.clear();
  ages.clear();
  ages_slot.reset();
  quality_source_ids.clear();
  quality.clear();
  quality_slot.reset();
  empty_source_ids.clear();
  usable.reset();
}

Session::State Session::state() const {
  if (!online_) return State::offline;
  return is_overdue(backlog_) ? State::stalled : State::flowing;
}

bool Session::is_overdue(std::size_t place) const { return place < unanswered_.size() && !is_open(unanswered_[place]); }

bool Session::is_open(Slot slot) const {
  const auto found = first_from(open_, slot);
  return found != open_.end() && found->slot == slot;
}

bool Session::awaits(Slot slot) const {
  return is_open(slot) &&
         ((holding_ && held_.slot == slot) || std::binary_search(unanswered_.begin(), unanswered_.end(), slot));
}

Status Session::submit(const Report& report) {
  if (Status fault = ledger_.check(report); !fault.ok()) return fault;
  ledger_.record(report);
  if (open_.size() == kMostOpen) collect_nothing();
  open_.push_back({report.slot, /*late=*/true, std::exchange(spare_grants_, {})});
  hold(report);
  return {};
}

const Assignment& Session::collect(Slot slot) {
  spare_grants_ = std::exchange(collected_, {slot}).grants;
  spare_grants_.clear();
  if (!is_open(slot)) return collected_;
  while (open_.front().slot != slot) collect_nothing();
  collected_ = std::move(open_.front());
  open_.pop_front();
  record_played(slot, collected_.grants, /*told=*/!collected_.late);
  return collected_;
}

// Closes the oldest open slot as one in which nothing was sent.
void Session::collect_nothing() {
  record_played(open_.front().slot, {}, /*told=*/false);
  open_.pop_front();
}

Status Session::substitute(Slot slot, const std::vector<Grant>& sent) {
  if (slot > ledger_.last_slot() || is_open(slot)) {
    return {"FAILED_PRECONDITION", "slot " + std::to_string(slot) + " is not collected yet"};
  }
  if (Status fault = ledger_.check(sent); !fault.ok()) return fault;
  record_played(slot, sent, /*told=*/false);
  return {};
}

void Session::record_played(Slot slot, const std::vector<Grant>& grants, bool told) {
  any_untold_ |= !told;
  // Nearly always the latest, and a search would touch memory that has left the cache.
  auto place = played_.empty() || played_.back().slot < slot ? played_.end() : first_from(played_, slot);
  if (place == played_.end() || place->slot != slot) place = played_.emplace(place);
  place->slot = slot;
  place->told = told;
  const bool full = played_.size() > kMemorySlots;
  if (full) place->grants.swap(played_.front().grants);  // for its memory
  place->grants = grants;
  if (full) {
    lacks_ages_ |= !played_.front().told;
    played_.pop_front();
  }
}

void Session::restart_slots() {
  closed();
  ledger_.restart_slots();
  held_.clear();
  open_.clear();
  played_.clear();
}

bool Session::shows_new_numbering(Slot slot) {
  const bool follows = slot > std::exchange(last_stale_, slot);
  stale_in_a_row_ = slot > ledger_.last_slot() ? 0 : 1 + (follows ? stale_in_a_row_ : 0);
  return stale_in_a_row_ >= kStaleInARow;
}

void Session::opened(const Members& theirs, std::size_t backlog) {
  closed();
  backlog_ = backlog;
  online_ = lacks_ages_ = any_untold_ = true;

  std::unordered_map<SourceId, std::uint32_t> their_groups;
  for (const auto& [source, group] : theirs) {
    their_groups[source] = group;
    if (!ledger_.has(source)) held_.leaves.push_back(source);
  }
  held_.joins = ledger_.members();
  remove_where(held_.joins, [&](const Join& ours) {
    const auto found = their_groups.find(ours.source);
    return found != their_groups.end() && found->second == ours.group;
  });

  // The scheduler may know of no grant in flight. The ages cover those whose outcomes have been heard.
  grants_told_from_ = ledger_.heard_until().value_or(0);
  for (Played& played : played_) played.told &= played.slot < grants_told_from_;
}

void Session::answered(const Assignment& assignment) {
  while (expects_answers() && unanswered_.front() <= assignment.slot) unanswered_.pop_front();
  if (is_open(assignment.slot)) *first_from(open_, assignment.slot) = assignment;
}

// It stands for the oldest request's answer. If that was wrong, the true answer still finds its slot.
void Session::answered_with_unknown() {
  if (expects_answers()) unanswered_.pop_front();
}

void Session::closed() {
  online_ = holding_ = false;
  unanswered_.clear();
  held_.leaves.clear();
  held_.joins.clear();
  ages_due_.clear();
}

void Session::hold(const Report& report) {
  make_way_for(report);
  holding_ = online_;
  held_.slot = report.slot;
  if (online_) {  // a new stream compares the sources anyway
    append(held_.leaves, report.leaves);
    append(held_.joins, report.joins);
  }
  append(held_.outcomes, report.outcomes);
  held_.ages = report.ages;
  held_.ages_slot = report.ages_slot;
  // Measurements are not merged: they soon grow stale, and new ones keep coming.
  held_.quality_source_ids = report.quality_source_ids;
  held_.quality = report.quality;
  held_.quality_slot = report.quality_slot;
  held_.empty_source_ids = report.empty_source_ids;
  held_.usable = report.usable;
  if (!report.leaves.empty()) forget_departed();
  lacks_ages_ |= std::any_of(report.outcomes.begin(), report.outcomes.end(), [&](const Outcome& each) {
    return each.result == Result::ack && each.slot < grants_told_from_;
  });
}

// Takes out of the held report what `report` outdates or could not stand beside.
void Session::make_way_for(const Report& report) {
  if (!report.leaves.empty() || !report.joins.empty()) {
    std::unordered_set<SourceId> changed(report.leaves.begin(), report.leaves.end());
    const auto is_changed = [&](const auto& entry) { return changed.count(entry.source) != 0; };
    remove_where(held_.outcomes, is_changed);
    for (const Join& join : report.joins) changed.insert(join.source);
    remove_where(held_.joins, is_changed);
  }
  lacks_ages_ |= !held_.joins.empty() || !held_.ages.empty();
  // A quarter at a time, so that a long outage does not move them all in each slot.
  if (!held_.outcomes.empty() && report.slot - held_.outcomes.front().slot >= kMemorySlots) {
    remove_where(held_.outcomes, [&](const Outcome& each) { return report.slot - each.slot >= kMemorySlots * 3 / 4; });
    lacks_ages_ = true;
  }
  // Channel types are given for all outcomes or for none.
  if (!held_.outcomes.empty() && !report.outcomes.empty() &&
      held_.outcomes.front().channel_type.has_value() != report.outcomes.front().channel_type.has_value()) {
    held_.outcomes.clear();
    lacks_ages_ = true;
  }
}

// The scheduler may never have heard of a source that is gone, and would then reject a report that names it.
void Session::forget_departed() {
  remove_where(held_.empty_source_ids, [&](SourceId source) { return !ledger_.has(source); });
  remove_where(held_.ages, [&](const Age& each) { return !ledger_.has(each.source); });
  const auto types = static_cast<std::ptrdiff_t>(ledger_.channel_types());
  auto& measured = held_.quality_source_ids;
  for (auto row = static_cast<std::ptrdiff_t>(measured.size()); row-- > 0;) {
    if (ledger_.has(measured.begin()[row])) continue;
    measured.erase(measured.begin() + row);
    held_.quality.erase(held_.quality.begin() + row * types, held_.quality.begin() + (row + 1) * types);
  }
}

const Request* Session::next_request() {
  if (!holding_ || !is_open(held_.slot) || state() != State::flowing) return nullptr;
  std::swap(request_.report, held_);
  held_.clear();
  holding_ = false;
  add_due_ages(request_.report);
  add_untold(request_);
  unanswered_.push_back(request_.report.slot);
  return &request_;
}

void Session::add_due_ages(Report& report) {
  const auto heard = ledger_.heard_until();
  if (std::exchange(lacks_ages_, false) && heard) ages_due_ = ledger_.members();
  if (ages_due_.empty()) return;
  report.ages.clear();  // the ledger has taken them in
  report.ages_slot = heard;
  for (; !ages_due_.empty() && report.ages.size() < kAgesInOneReport; ages_due_.pop_back()) {
    const SourceId source = ages_due_.back().source;
    if (ledger_.has(source)) report.ages.push_back({source, ledger_.age(source, *heard)});
  }
}

void Session::add_untold(Request& request) {
  request.substitutions.clear();
  if (!std::exchange(any_untold_, false)) return;
  for (Played& played : played_) {
    if (!std::exchange(played.told, true)) request.substitutions.push_back({played.slot, played.grants});
  }
}

}  // namespace swim
