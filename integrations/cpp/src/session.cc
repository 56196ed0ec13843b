// The gateway's side of the protocol. Each public method takes in one event from the MAC or from the stream.
//
// - The MAC *submits* a report for a slot, and later *collects* the slot's assignment. In between, the slot is *open*.
// - The scheduler's *answer* is its assignment for a slot. It is *overdue* once the slot has been closed without it.
//   The MAC then gets an empty assignment that is marked `late`.
// - A *substitution* tells the scheduler which grants were really issued in a slot, if they differ from its answer.
// - A report that cannot be sent at once is *held*. The *backlog* keeps its contents, and merges them into a later one.
// - The *ledger* is the gateway's own record of the sources and their ages.
// - A *worth* is the value of one grant. The *candidates* are the sources of highest worth, which a cell can ask to
//   have listed so that its MAC can choose among them.
#include "session.h"

#include <algorithm>
#include <limits>
#include <string>
#include <utility>

#include "rows.h"

namespace swim {
namespace {

// Slots. This bounds the memory of a gateway whose MAC submits reports and never collects their assignments.
constexpr std::size_t kMaxOpenSlots = 4096;
// Slots. A stream whose scheduler is further behind is abandoned, even if the server still answers keepalive pings.
constexpr std::size_t kMaxUnansweredSlots = 4096;
// The most grants, or candidates, for which an open slot reserves room ahead. Thousands of slots may be open at once.
constexpr std::size_t kMaxReservedPerSlot = 256;
// This many stale slot numbers in a row, each higher than the one before, mean that the MAC's numbering has restarted.
// A lower value would take a brief misreading of a frame counter for a restart, and a higher one would lose more slots.
constexpr int kStaleSlotsForRestart = 5;

// The first entry whose slot is not before `slot`, among entries that are sorted by slot.
template <typename Entries>
auto lower_bound_by_slot(Entries& entries, Slot slot) {
  return std::partition_point(entries.begin(), entries.end(), [slot](const auto& each) { return each.slot < slot; });
}

// Turns the assignment into an empty, late one for `slot`. Its lists keep their memory.
void reset_to_late(Assignment& assignment, Slot slot) {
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
    : ledger_(cell), reserved_candidates_(std::min<std::size_t>(cell.candidates, kMaxReservedPerSlot)) {
  for (const ChannelType& type : cell.channel_types) {
    reserved_grants_ = std::min(reserved_grants_ + type.count, kMaxReservedPerSlot);
  }
}

Session::State Session::state() const {
  if (!has_stream_) return State::offline;
  return has_more_overdue_than(max_overdue_) ? State::stalled : State::flowing;
}

// Whether more than `count` of the unanswered slots are closed already.
bool Session::has_more_overdue_than(std::size_t count) const {
  // Slots close in order, so if this one is closed then so are the `count` slots before it.
  return count < unanswered_.size() && !is_open(unanswered_[count]);
}

bool Session::is_open(Slot slot) const {
  const auto found = lower_bound_by_slot(open_slots_, slot);
  return found != open_slots_.end() && found->slot == slot;
}

// Whether waiting could still bring an answer: the slot is open, and its report is in flight or may soon be sent.
bool Session::awaits_answer(Slot slot) const {
  if (!has_stream_ || !is_open(slot)) return false;
  if (has_held_slot_ && held_.slot == slot) return true;
  return std::binary_search(unanswered_.begin(), unanswered_.end(), slot);
}

// Checks a report, records it and opens its slot. If it can be sent now, `take_request` returns its request next.
// Otherwise it is held. A bad report changes nothing.
Status Session::submit(const Report& report, bool stream_has_room) {
  if (Status fault = ledger_.check(report); !fault.ok()) return fault;
  if (open_slots_.size() == kMaxOpenSlots) close_oldest_slot();
  ledger_.record_report(report);
  open_slot(report);
  if (has_stream_) {
    ++slots_since_answer_;
    const std::size_t slots_behind = std::max(slots_since_answer_, unanswered_.size());
    if (slots_behind > kMaxUnansweredSlots) {
      fail({"DEADLINE_EXCEEDED", "the scheduler is " + std::to_string(kMaxUnansweredSlots) + " slots behind"});
    }
  }
  if (state() == State::flowing && stream_has_room && !has_request_) prepare_request(report);
  const bool was_sent = last_sent_slot_ == report.slot;
  if (!was_sent) {
    held_.copy_slot_constraints(report);
    has_held_slot_ = true;
    backlog_.hold(report, has_stream_);
  }
  return {};
}

// Appends the report's slot to the open ones, in the memory of a closed slot if there is one.
void Session::open_slot(const Report& report) {
  if (spare_slots_.empty()) spare_slots_.emplace_back();
  OpenSlot& added = open_slots_.emplace_back(std::move(spare_slots_.back()));
  spare_slots_.pop_back();
  reset_to_late(added, report.slot);
  added.max_grants = report.max_grants;
  added.grants.reserve(reserved_grants_);
  added.candidate_source_ids.reserve(reserved_candidates_);
  added.worths.reserve(reserved_candidates_ * ledger_.channel_types());
}

// Closes a slot, and returns its answer, or a late assignment if none has come or the slot is not open. Earlier slots
// that are still open are closed without grants. The returned grants count as issued.
const Assignment& Session::collect(Slot slot) {
  reset_to_late(collected_, slot);
  if (!is_open(slot)) return collected_;
  while (open_slots_.front().slot != slot) close_oldest_slot();
  spare_slots_.push_back(std::move(collected_));
  collected_ = std::move(open_slots_.front());
  open_slots_.pop_front();

  const std::size_t answered_grants = collected_.grants.size();
  fit_to_channel_types();
  cap_grants();
  if (collected_.candidate_source_ids.empty()) list_grants_as_candidates();

  // The scheduler assumes that all its grants were issued. After a reconnection it may have forgotten them.
  const bool answered_in_time = !collected_.late;
  const bool kept_all_grants = collected_.grants.size() == answered_grants;
  const bool scheduler_knows = answered_in_time && kept_all_grants && has_stream_;
  backlog_.record_issued(slot, collected_.grants, answered_in_time, scheduler_knows);
  return collected_;
}

// Fits the collected answer to the MAC's channel types. While an update adds a type, the scheduler may know more or
// fewer. Grants on unknown types are dropped. The rows of `worths` are cut, or padded with 0, which forbids a grant.
void Session::fit_to_channel_types() {
  auto& grants = collected_.grants;
  const std::size_t types = ledger_.channel_types();
  resize_rows(collected_.worths, collected_.candidate_source_ids.size(), types, 0);
  const auto has_unknown_type = [types](const Grant& each) { return each.channel_type >= types; };
  grants.erase(std::remove_if(grants.begin(), grants.end(), has_unknown_type), grants.end());
}

// Cuts the collected grants down to the report's cap and the cell's. Only a server of an older release sends more.
void Session::cap_grants() {
  auto& grants = collected_.grants;
  const std::size_t max_grants =
      std::min(collected_.max_grants.value_or(UINT32_MAX), ledger_.max_grants().value_or(UINT32_MAX));
  if (grants.size() <= max_grants) return;
  // Such a server's grants are not sorted by worth, so always keeping the first ones could starve some sources. The
  // start therefore advances with the slot.
  const auto start = static_cast<std::ptrdiff_t>(collected_.slot % grants.size());
  std::rotate(grants.begin(), grants.begin() + start, grants.end());
  grants.resize(max_grants);
}

// Fills in the candidates of the collected answer, for a server of an older release, which lists none. Each granted
// source becomes a candidate, with a worth of 1 on its granted channel type and 0 on the others. The start of the list
// advances with the slot, so that no source is always last.
void Session::list_grants_as_candidates() {
  const auto& grants = collected_.grants;
  if (grants.empty()) return;
  const std::size_t types = ledger_.channel_types();
  const std::size_t count = std::min<std::size_t>(ledger_.candidates(), grants.size());
  const std::size_t start = collected_.slot % grants.size();
  for (std::size_t rank = 0; rank < count; ++rank) {
    const Grant& grant = grants[(start + rank) % grants.size()];
    collected_.candidate_source_ids.push_back(grant.source);
    for (std::size_t type = 0; type < types; ++type) collected_.worths.push_back(type == grant.channel_type ? 1 : 0);
  }
}

// Closes the oldest open slot, which the MAC has not collected, as one without grants.
void Session::close_oldest_slot() {
  backlog_.record_issued(open_slots_.front().slot, {}, /*answered_in_time=*/false, /*scheduler_knows=*/false);
  spare_slots_.push_back(std::move(open_slots_.front()));
  open_slots_.pop_front();
}

// Replaces the recorded grants of a collected slot with those that the MAC really issued. The next request passes them
// on to the scheduler.
Status Session::substitute(Slot slot, const std::vector<Grant>& sent) {
  const auto last_slot = ledger_.last_slot();
  if (!last_slot || slot > *last_slot || is_open(slot)) {
    return {"FAILED_PRECONDITION", "slot " + std::to_string(slot) + " is not collected yet"};
  }
  if (Status fault = ledger_.check(sent); !fault.ok()) return fault;
  backlog_.record_issued(slot, sent, backlog_.was_answered_in_time(slot), /*scheduler_knows=*/false);
  return {};
}

// Drops all that refers to the old slot numbers, and the stream too. The sources' ages carry over.
void Session::restart_numbering() {
  end_stream();
  ledger_.restart_numbering();
  backlog_.restart_numbering();
  has_held_slot_ = false;
  open_slots_.clear();
}

// Notes the slot number of a report that is about to be submitted. Returns true if the MAC has evidently restarted its
// numbering without saying so. A number is *stale* if it is not above the last accepted one, and the evidence is a run
// of stale numbers that rise among themselves. Without this rule, one misread counter could leave every report stale.
bool Session::detect_restart(Slot slot) {
  const auto last_slot = ledger_.last_slot();
  if (!last_slot || slot > *last_slot) {
    stale_run_length_ = 0;
  } else if (slot > last_given_slot_) {
    ++stale_run_length_;
  } else {
    stale_run_length_ = 1;
  }
  last_given_slot_ = slot;
  return stale_run_length_ >= kStaleSlotsForRestart;
}

// Starts using a stream that was just opened, and discards the old stream's answers. `scheduler_members` are the
// sources that its scheduler has. The session stalls while more than `max_overdue` answers are overdue.
void Session::begin_stream(const Members& scheduler_members, std::size_t max_overdue, std::size_t max_request_bytes) {
  end_stream();
  has_stream_ = true;
  max_overdue_ = max_overdue;
  slots_since_answer_ = 0;
  for (OpenSlot& each : open_slots_) reset_to_late(each, each.slot);
  backlog_.begin_stream(scheduler_members, max_request_bytes);
}

// Takes in one answer, and keeps it if its slot is still open. An answer for a slot that was not sent yet is ignored.
void Session::receive(const Assignment& answer) {
  if (!last_sent_slot_ || answer.slot > *last_sent_slot_) return;
  slots_since_answer_ = 0;
  // Answers come in order, so none will follow for an earlier slot.
  while (expects_answers() && unanswered_.front() <= answer.slot) unanswered_.pop_front();
  if (!is_open(answer.slot)) return;
  Assignment& stored = *lower_bound_by_slot(open_slots_, answer.slot);
  stored = answer;
}

// Takes in a kind of response that a later release has added. It is taken to answer the oldest request. If it did not,
// the real answer is still accepted.
void Session::receive_unknown() {
  if (expects_answers()) unanswered_.pop_front();
}

// Goes offline, and stops expecting the stream's answers. It does no harm if there is no stream.
void Session::end_stream() {
  if (has_stream_) backlog_.end_stream();
  has_stream_ = false;
  has_request_ = false;
  last_sent_slot_.reset();
  unanswered_.clear();
}

// Abandons the stream for a reason of the session's own, which the caller learns from `take_failure`.
void Session::fail(Status failure) {
  end_stream();
  failure_ = std::move(failure);
}

// Returns, once, the reason why the session has abandoned its stream. The caller must then close that stream.
Status Session::take_failure() { return std::exchange(failure_, {}); }

// Builds the request for a report together with all that the scheduler has missed, and counts its slot as sent.
void Session::prepare_request(const Report& report) {
  if (backlog_.has_too_many_membership_changes()) {
    fail({"UNAVAILABLE", "the scheduler has missed more joins and leaves than fit a report"});
    return;
  }
  backlog_.merge_into(report, request_);
  // Measurements from before an update added channel types have short rows. NaN means "not measured".
  resize_rows(request_.report.quality, request_.report.quality_source_ids.size(), ledger_.channel_types(),
              std::numeric_limits<float>::quiet_NaN());
  unanswered_.push_back(report.slot);
  last_sent_slot_ = report.slot;
  has_request_ = true;
  has_held_slot_ = false;
}

// Returns the request to send now, or null. That is the one that `submit` prepared, or else one for the held slot if
// the session is flowing again and the slot is still open. The caller must encode it before any other call.
Request* Session::take_request() {
  if (!has_request_ && has_held_slot_ && is_open(held_.slot) && state() == State::flowing) prepare_request(held_);
  if (!has_request_) return nullptr;
  has_request_ = false;
  return &request_;
}

}  // namespace swim
