// Checks reports as the scheduler would, and keeps the gateway's own record of the sources and their ages.
//
// - A *time* is a slot on the ledger's own clock, which starts at 0 and keeps rising when the MAC's numbering restarts.
// - A source's *generation time* is when its freshest delivered sample was generated. Its age is the time since then.
// - *Feedback* is the outcomes and ages that the MAC reports.
#include "ledger.h"

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <string>

namespace swim {
namespace {

using std::to_string;

// The longest span of slots that is counted, as in the scheduler: 35 years of 1 ms slots. Sums then cannot overflow.
constexpr std::uint64_t kLongestSpan = std::uint64_t{1} << 40U;

std::int64_t clamped_span(std::uint64_t slots) { return static_cast<std::int64_t>(std::min(slots, kLongestSpan)); }

// Overwrites `sources` with the source of each entry, and returns it.
template <typename Entry>
std::vector<SourceId>& copy_source_ids(const std::vector<Entry>& entries, std::vector<SourceId>& sources) {
  sources.clear();
  for (const Entry& entry : entries) sources.push_back(entry.source);
  return sources;
}

// Sorts the values, and returns one that occurs twice, if any does.
std::optional<std::uint64_t> sort_and_find_repeat(std::vector<std::uint64_t>& values) {
  if (!std::is_sorted(values.begin(), values.end())) std::sort(values.begin(), values.end());
  const auto repeat = std::adjacent_find(values.begin(), values.end());
  return repeat == values.end() ? std::nullopt : std::optional(*repeat);
}

// Whether any value is plus infinity. The loop is free of branches, so that the compiler can vectorize it.
bool has_plus_infinity(const std::vector<float>& values) {
  int found = 0;
  for (const float value : values) found |= value == std::numeric_limits<float>::infinity() ? -1 : 0;
  return found != 0;
}

Status listed_twice(const char* field, SourceId source) {
  return {"MALFORMED", std::string(field) + " lists source " + to_string(source) + " twice"};
}

Status no_such_type(std::uint32_t channel_type) {
  return {"UNKNOWN_CHANNEL", "channel type " + to_string(channel_type) + " does not exist; they count from 0"};
}

}  // namespace

Members members_of(const Cell& cell) {
  Members members;
  for (std::uint32_t group = 0; group < cell.groups.size(); ++group) {
    for (const SourceId source : cell.groups[group].source_ids) members.push_back({source, group});
  }
  return members;
}

Ledger::Ledger(const Cell& cell) : initial_type_count_(cell.channel_types.size()) {
  for (auto* list : {&sorted_joins_, &scratch_, &last_measured_}) list->reserve(kReservedEntries);
  set_cell(cell);
  for (const auto& [source, group] : members_of(cell)) {
    const bool is_new = sources_.try_emplace(source, Source{group}).second;
    if (!is_new) throw std::invalid_argument(listed_twice("the cell", source).message);
  }
}

void Ledger::set_cell(const Cell& cell) {
  instance_counts_.clear();
  for (const ChannelType& type : cell.channel_types) instance_counts_.push_back(type.count);
  group_count_ = cell.groups.size();
  grant_expiry_slots_ = cell.grant_expiry_slots;
  max_grants_ = cell.max_grants;
  candidates_ = cell.candidates;
}

// Returns the reason why the scheduler would reject the report, or a good Status.
Status Ledger::check(const Report& report) const {
  if (last_slot_ && report.slot <= *last_slot_) {
    return {"STALE_SLOT", "slot " + to_string(report.slot) + " does not follow slot " + to_string(*last_slot_) +
                              "; if the numbering began anew, call restart_slots"};
  }
  if (report.ages_slot > report.slot || report.quality_slot > report.slot) {
    return {"MALFORMED", "ages_slot and quality_slot must not be after the report's slot " + to_string(report.slot)};
  }
  for (const auto& [source, age] : report.ages) {
    if (age == 0) return {"MALFORMED", "the age of source " + to_string(source) + " is 0; the least age is 1"};
  }
  if (!has_whole_rows(report)) {
    return {"MALFORMED", "quality has " + to_string(report.quality.size()) + " values for " +
                             to_string(report.quality_source_ids.size()) + " sources and " +
                             to_string(channel_types()) + " channel types"};
  }
  if (has_plus_infinity(report.quality)) return {"MALFORMED", "quality holds plus infinity; NaN means not measured"};
  if (Status fault = check_outcomes(report); !fault.ok()) return fault;
  if (Status fault = check_sources(report); !fault.ok()) return fault;
  return report.usable ? check_usable(*report.usable) : Status{};
}

// Whether `quality` divides into one row for each measured source. The rows may have any length that the cell's list of
// channel types has had, since a MAC may go on measuring only the types from before an update.
bool Ledger::has_whole_rows(const Report& report) const {
  const std::size_t rows = report.quality_source_ids.size();
  const std::size_t values = report.quality.size();
  if (rows == 0) return values == 0;
  const std::size_t row_length = values / rows;
  return values % rows == 0 && initial_type_count_ <= row_length && row_length <= channel_types();
}

Status Ledger::check_outcomes(const Report& report) const {
  for (const Outcome& outcome : report.outcomes) {
    if (outcome.result < Result::ack || outcome.result > Result::not_sent) {
      return {"MALFORMED", "the result for source " + to_string(outcome.source) + " is not ack, nack or not_sent"};
    }
    if (outcome.channel_type.has_value() != report.outcomes.front().channel_type.has_value()) {
      return {"MALFORMED", "give channel_type for all outcomes of a report, or for none"};
    }
    if (outcome.channel_type >= channel_types()) return no_such_type(*outcome.channel_type);
  }
  return {};
}

// Checks that joins name existing groups, that no source is listed twice among the joins, the ages or the measurements,
// and that ages, measurements and empty buffers refer only to known sources.
Status Ledger::check_sources(const Report& report) const {
  for (const auto& [source, group] : report.joins) {
    if (group >= group_count_) {
      return {"UNKNOWN_GROUP",
              "source " + to_string(source) + " joins group " + to_string(group) + ", which the cell does not have"};
    }
  }
  if (const auto twice = sort_and_find_repeat(copy_source_ids(report.joins, sorted_joins_)))
    return listed_twice("joins", *twice);
  if (const auto twice = sort_and_find_repeat(copy_source_ids(report.ages, scratch_)))
    return listed_twice("ages", *twice);
  if (Status fault = check_present("ages", scratch_); !fault.ok()) return fault;
  if (report.quality_source_ids != last_measured_) {
    scratch_ = report.quality_source_ids;
    if (const auto twice = sort_and_find_repeat(scratch_)) return listed_twice("quality_source_ids", *twice);
    if (Status fault = check_present("quality_source_ids", scratch_); !fault.ok()) return fault;
  }
  return check_present("empty_source_ids", report.empty_source_ids);
}

// Checks that each source is present or joins in this report, whose joins must be in `sorted_joins_`.
Status Ledger::check_present(const char* field, const std::vector<SourceId>& sources) const {
  for (const SourceId source : sources) {
    if (!has(source) && !std::binary_search(sorted_joins_.begin(), sorted_joins_.end(), source)) {
      return {"UNKNOWN_SOURCE", std::string(field) + " names source " + to_string(source) + ", which has not joined"};
    }
  }
  return {};
}

// Checks that each usable instance exists and is listed once.
Status Ledger::check_usable(const std::vector<Instance>& usable) const {
  std::vector<std::uint64_t>& pairs = scratch_;
  pairs.clear();
  for (const auto& [type, instance] : usable) {
    if (type >= channel_types() || instance >= instance_counts_[type]) {
      return {"UNKNOWN_CHANNEL", "usable instance " + to_string(instance) + " of channel type " + to_string(type) +
                                     " does not exist; both count from 0"};
    }
    pairs.push_back(std::uint64_t{type} << 32U | instance);  // One integer for the pair can be sorted.
  }
  if (sort_and_find_repeat(pairs)) return {"MALFORMED", "a usable instance is listed twice"};
  return {};
}

// Checks that the grants of a substitution name existing channel types, and no source twice.
Status Ledger::check(const std::vector<Grant>& sent) const {
  for (const Grant& grant : sent) {
    if (grant.channel_type >= channel_types()) return no_such_type(grant.channel_type);
  }
  const auto twice = sort_and_find_repeat(copy_source_ids(sent, scratch_));
  return twice ? listed_twice("the substitution", *twice) : Status{};
}

// Advances the clock to a valid report's slot, and applies its leaves, joins, outcomes and ages, in that order.
void Ledger::record_report(const Report& report) {
  now_ += last_slot_ ? clamped_span(report.slot - *last_slot_) : 1;
  last_slot_ = report.slot;
  if (!report.quality.empty() && report.quality_source_ids != last_measured_) {
    last_measured_ = report.quality_source_ids;
  }
  if (!report.leaves.empty()) last_measured_.clear();  // It may list a source that leaves, so it must be checked again.

  for (const SourceId source : report.leaves) sources_.erase(source);
  for (const auto& [source, group] : report.joins) {
    // A new source starts at age 1. One that is present only changes its group.
    const auto entry = sources_.try_emplace(source, Source{group, now_ - 1}).first;
    entry->second.group = group;
  }
  record_outcomes(report);
  record_ages(report);
}

// Updates the generation times from a report's ACKs. Outcomes of unknown sources, and of slots that are not yet past,
// are ignored.
void Ledger::record_outcomes(const Report& report) {
  for (const Outcome& outcome : report.outcomes) {
    const auto found = sources_.find(outcome.source);
    if (found == sources_.end() || outcome.slot >= report.slot) continue;
    const Time sent = time_of(outcome.slot);
    feedback_until_time_ = std::max(feedback_until_time_, sent + 1);
    if (outcome.result != Result::ack) continue;
    Source& source = found->second;
    const Time generation_time = sent - clamped_span(outcome.sample_age.value_or(0));
    source.generation_time = std::max(source.generation_time, generation_time);
    source.known_until = std::max(source.known_until, sent + 1);
  }
}

// Sets generation times from the ages that a report states. A stated age overrules the ledger's own count. But if the
// ledger has later knowledge of the source, the age can only make the source fresher, so that an old age does not undo
// a newer delivery.
void Ledger::record_ages(const Report& report) {
  const Time time = time_of(report.ages_slot.value_or(report.slot));
  for (const auto& [id, age] : report.ages) {
    feedback_until_time_ = std::max(feedback_until_time_, time);
    const auto found = sources_.find(id);
    if (found == sources_.end()) continue;
    Source& source = found->second;
    const Time generation_time = time - clamped_span(age);
    if (time >= source.known_until) {
      source.generation_time = generation_time;
      source.known_until = time;
    } else {
      source.generation_time = std::max(source.generation_time, generation_time);
    }
  }
}

Members Ledger::members() const {
  Members members;
  members.reserve(sources_.size());
  for (const auto& [id, source] : sources_) members.push_back({id, source.group});
  std::sort(members.begin(), members.end(), [](const Join& a, const Join& b) { return a.source < b.source; });
  return members;
}

// The slot before which the MAC has given feedback, in the present numbering.
std::optional<Slot> Ledger::feedback_until() const {
  if (!last_slot_ || feedback_until_time_ == kNever) return std::nullopt;
  const auto slots_ago = static_cast<Slot>(now_ - feedback_until_time_);
  // A numbering that restarted near 0 has no number for an earlier slot, so the result stops at 0.
  return *last_slot_ - std::min(slots_ago, *last_slot_);
}

std::int64_t Ledger::age(SourceId source, Slot slot) const {
  return time_of(slot) - sources_.at(source).generation_time;
}

// The time of a slot that is not after the last report's.
Ledger::Time Ledger::time_of(Slot slot) const { return now_ - clamped_span(*last_slot_ - slot); }

}  // namespace swim
