#include "session.h"

#include <algorithm>
#include <limits>
#include <string>
#include <utility>

#include "rows.h"

namespace swim {
namespace {

// For a MAC that submits and never collects.
constexpr std::size_t kMostOpen = 4096;
// After this many slots without an answer the stream is given up, whatever its pings say.
constexpr std::size_t kMostUnanswered = 4096;
// An open slot starts with room for no more, since there may be thousands.
constexpr std::size_t kMostReserved = 256;
// This many stale slots in a row, each after the last, are a new numbering and no passing fault.
constexpr int kStaleInARow = 5;

// The first entry that is not before `slot`.
template <typename Entries>
auto first_from(Entries& entries, Slot slot) {
  return std::partition_point(entries.begin(), entries.end(), [slot](const auto& each) { return each.slot < slot; });
}

// Its lists keep their memory.
void reset(Assignment& assignment, Slot slot) {
  assignment.slot = slot;
  assignment.late = true;
  assignment.grants.clear();
  assignment.candidate_source_ids.clear();
  assignment.worths.clear();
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
  max_grants.reset();
}

Session::Session(const Cell& cell)
    : ledger_(cell), usual_candidates_(std::min<std::size_t>(cell.candidates, kMostReserved)) {
  for (const ChannelType& type : cell.channel_types)
    usual_grants_ = std::min(usual_grants_ + type.count, kMostReserved);
}

Session::State Session::state() const {
  if (!online_) return State::offline;
  return is_overdue(most_overdue_) ? State::stalled : State::flowing;
}

bool Session::is_overdue(std::size_t place) const { return place < unanswered_.size() && !is_open(unanswered_[place]); }

bool Session::is_open(Slot slot) const {
  const auto found = first_from(open_, slot);
  return found != open_.end() && found->slot == slot;
}

bool Session::awaits(Slot slot) const {
  return online_ && is_open(slot) &&
         ((holding_ && held_.slot == slot) || std::binary_search(unanswered_.begin(), unanswered_.end(), slot));
}

Status Session::submit(const Report& report, bool has_room) {
  if (Status fault = ledger_.check(report); !fault.ok()) return fault;
  if (open_.size() == kMostOpen) close_oldest();
  ledger_.record(report);
  open(report);
  if (online_ && std::max(++slots_since_answer_, unanswered_.size()) > kMostUnanswered) {
    fail({"DEADLINE_EXCEEDED", "the scheduler is " + std::to_string(kMostUnanswered) + " slots behind"});
  }
  if (state() == State::flowing && has_room && !prepared_) prepare(report);
  if (last_sent_ != report.slot) {
    held_.ask_as(report);
    holding_ = true;
    backlog_.hold(report, online_);
  }
  return {};
}

void Session::open(const Report& report) {
  if (spare_.empty()) spare_.emplace_back();
  Open& added = open_.emplace_back(std::move(spare_.back()));
  spare_.pop_back();
  reset(added, report.slot);
  added.max_grants = report.max_grants;
  added.grants.reserve(usual_grants_);
  added.candidate_source_ids.reserve(usual_candidates_);
  added.worths.reserve(usual_candidates_ * ledger_.channel_types());
}

const Assignment& Session::collect(Slot slot) {
  reset(collected_, slot);
  if (!is_open(slot)) return collected_;
  while (open_.front().slot != slot) close_oldest();
  spare_.push_back(std::exchange(collected_, std::move(open_.front())));
  open_.pop_front();
  auto& grants = collected_.grants;
  const std::size_t most =
      std::min(collected_.max_grants.value_or(UINT32_MAX), ledger_.max_grants().value_or(UINT32_MAX));
  const bool whole = fit_to_types();
  const bool told = whole && !collected_.late && online_ && grants.size() <= most;
  if (grants.size() > most) {
    // An older server knows no cap and no order of worth, so the grants that stay take turns.
    std::rotate(grants.begin(), grants.begin() + static_cast<std::ptrdiff_t>(slot % grants.size()), grants.end());
    grants.resize(most);
  }
  if (collected_.candidate_source_ids.empty()) list_grants();
  backlog_.play(slot, grants, !collected_.late, told);
  return collected_;
}

// Around an update the scheduler may have more channel types than the MAC, or fewer. Returns whether all grants stay.
bool Session::fit_to_types() {
  auto& grants = collected_.grants;
  const std::size_t types = ledger_.channel_types();
  const std::size_t granted = grants.size();
  resize_rows(collected_.worths, collected_.candidate_source_ids.size(), types, 0);
  const auto is_unknown = [types](const Grant& each) { return each.channel_type >= types; };
  grants.erase(std::remove_if(grants.begin(), grants.end(), is_unknown), grants.end());
  return grants.size() == granted;
}

// An older server lists no candidates, so its grants stand in for them, and take turns to be first.
void Session::list_grants() {
  const auto& grants = collected_.grants;
  const std::size_t types = ledger_.channel_types();
  for (std::size_t rank = 0; rank < std::min<std::size_t>(ledger_.candidates(), grants.size()); ++rank) {
    const Grant& grant = grants[(collected_.slot % grants.size() + rank) % grants.size()];
    collected_.candidate_source_ids.push_back(grant.source);
    for (std::size_t type = 0; type < types; ++type) collected_.worths.push_back(type == grant.channel_type ? 1 : 0);
  }
}

// As a slot in which nothing was sent.
void Session::close_oldest() {
  backlog_.play(open_.front().slot, {}, /*in_time=*/false, /*told=*/false);
  spare_.push_back(std::move(open_.front()));
  open_.pop_front();
}

Status Session::substitute(Slot slot, const std::vector<Grant>& sent) {
  if (slot > ledger_.last_slot() || is_open(slot)) {
    return {"FAILED_PRECONDITION", "slot " + std::to_string(slot) + " is not collected yet"};
  }
  if (Status fault = ledger_.check(sent); !fault.ok()) return fault;
  backlog_.play(slot, sent, backlog_.came_in_time(slot), /*told=*/false);
  return {};
}

void Session::restart_slots() {
  closed();
  ledger_.restart_slots();
  backlog_.renumber();
  holding_ = false;
  open_.clear();
}

bool Session::shows_new_numbering(Slot slot) {
  const bool follows = slot > std::exchange(last_stale_, slot);
  stale_in_a_row_ = slot > ledger_.last_slot() ? 0 : 1 + (follows ? stale_in_a_row_ : 0);
  return stale_in_a_row_ >= kStaleInARow;
}

void Session::opened(const Members& theirs, std::size_t most_overdue, std::size_t largest_request) {
  closed();
  online_ = true;
  most_overdue_ = most_overdue;
  slots_since_answer_ = 0;
  for (Open& each : open_) reset(each, each.slot);
  backlog_.begin_stream(theirs, largest_request);
}

void Session::answered(const Assignment& assignment) {
  if (assignment.slot > last_sent_) return;
  slots_since_answer_ = 0;
  while (expects_answers() && unanswered_.front() <= assignment.slot) unanswered_.pop_front();
  if (!is_open(assignment.slot)) return;
  Assignment& open = *first_from(open_, assignment.slot);
  open = assignment;
}

// It counts as the oldest request's answer. If that was wrong, the true answer still finds its slot.
void Session::answered_with_unknown() {
  if (expects_answers()) unanswered_.pop_front();
}

void Session::closed() {
  if (std::exchange(online_, false)) backlog_.lose_stream();
  prepared_ = false;
  last_sent_.reset();
  unanswered_.clear();
}

void Session::fail(Status failure) {
  closed();
  failure_ = std::move(failure);
}

Status Session::take_failure() { return std::exchange(failure_, {}); }

void Session::prepare(const Report& report) {
  if (backlog_.has_too_many_changes()) {
    return fail({"UNAVAILABLE", "the scheduler has missed more joins and leaves than fit a report"});
  }
  backlog_.merge(report, request_);
  resize_rows(request_.report.quality, request_.report.quality_source_ids.size(), ledger_.channel_types(),
              std::numeric_limits<float>::quiet_NaN());
  unanswered_.push_back(report.slot);
  last_sent_ = report.slot;
  prepared_ = true;
  holding_ = false;
}

Request* Session::next_request() {
  if (!prepared_ && holding_ && is_open(held_.slot) && state() == State::flowing) prepare(held_);
  return std::exchange(prepared_, false) ? &request_ : nullptr;
}

}  // namespace swim
