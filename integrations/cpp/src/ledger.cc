#include "ledger.h"

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <string>

namespace swim {
namespace {

using std::to_string;

// As in the scheduler, a longer span counts as 35 years of 1 ms slots, so that sums cannot overflow.
std::int64_t span(std::uint64_t slots) { return static_cast<std::int64_t>(std::min(slots, std::uint64_t{1} << 40U)); }

template <typename Entry>
std::vector<SourceId>& sources_in(const std::vector<Entry>& entries, std::vector<SourceId>& sources) {
  sources.clear();
  for (const Entry& entry : entries) sources.push_back(entry.source);
  return sources;
}

// Sorts the values, and returns one that is there twice.
std::optional<std::uint64_t> sort_and_find_repeat(std::vector<std::uint64_t>& values) {
  if (!std::is_sorted(values.begin(), values.end())) std::sort(values.begin(), values.end());
  const auto repeat = std::adjacent_find(values.begin(), values.end());
  return repeat == values.end() ? std::nullopt : std::optional(*repeat);
}

// It has no early exit, so the compiler can do several values at once.
bool any_infinite(const std::vector<float>& values) {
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

Ledger::Ledger(const Cell& cell) : first_types_(cell.channel_types.size()) {
  for (auto* list : {&joined_, &listed_, &last_measured_}) list->reserve(kUsualEntries);
  redefine(cell);
  for (const auto& [source, group] : members_of(cell)) {
    if (!sources_.try_emplace(source, Source{group}).second) {
      throw std::invalid_argument(listed_twice("the cell", source).message);
    }
  }
}

void Ledger::redefine(const Cell& cell) {
  instances_.clear();
  for (const ChannelType& type : cell.channel_types) instances_.push_back(type.count);
  groups_ = cell.groups.size();
  grant_expiry_slots_ = cell.grant_expiry_slots;
  max_grants_ = cell.max_grants;
  candidates_ = cell.candidates;
}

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
  if (any_infinite(report.quality)) return {"MALFORMED", "quality holds plus infinity; NaN means not measured"};
  if (Status fault = check_outcomes(report); !fault.ok()) return fault;
  if (Status fault = check_sources(report); !fault.ok()) return fault;
  return report.usable ? check_usable(*report.usable) : Status{};
}

bool Ledger::has_whole_rows(const Report& report) const {
  const std::size_t rows = report.quality_source_ids.size();
  const std::size_t values = report.quality.size();
  return rows * first_types_ <= values && values <= rows * channel_types() && (rows == 0 || values % rows == 0);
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

Status Ledger::check_sources(const Report& report) const {
  for (const auto& [source, group] : report.joins) {
    if (group >= groups_) {
      return {"UNKNOWN_GROUP",
              "source " + to_string(source) + " joins group " + to_string(group) + ", which the cell does not have"};
    }
  }
  if (const auto twice = sort_and_find_repeat(sources_in(report.joins, joined_))) return listed_twice("joins", *twice);
  if (const auto twice = sort_and_find_repeat(sources_in(report.ages, listed_))) return listed_twice("ages", *twice);
  if (Status fault = check_present("ages", listed_); !fault.ok()) return fault;
  if (report.quality_source_ids != last_measured_) {
    listed_ = report.quality_source_ids;
    if (const auto twice = sort_and_find_repeat(listed_)) return listed_twice("quality_source_ids", *twice);
    if (Status fault = check_present("quality_source_ids", listed_); !fault.ok()) return fault;
  }
  return check_present("empty_source_ids", report.empty_source_ids);
}

// Or among `joined_`.
Status Ledger::check_present(const char* field, const std::vector<SourceId>& sources) const {
  for (const SourceId source : sources) {
    if (!has(source) && !std::binary_search(joined_.begin(), joined_.end(), source)) {
      return {"UNKNOWN_SOURCE", std::string(field) + " names source " + to_string(source) + ", which has not joined"};
    }
  }
  return {};
}

Status Ledger::check_usable(const std::vector<Instance>& usable) const {
  std::vector<std::uint64_t>& pairs = listed_;
  pairs.clear();
  for (const auto& [type, instance] : usable) {
    if (type >= channel_types() || instance >= instances_[type]) {
      return {"UNKNOWN_CHANNEL", "usable instance " + to_string(instance) + " of channel type " + to_string(type) +
                                     " does not exist; both count from 0"};
    }
    pairs.push_back(std::uint64_t{type} << 32U | instance);
  }
  if (sort_and_find_repeat(pairs)) return {"MALFORMED", "a usable instance is listed twice"};
  return {};
}

Status Ledger::check(const std::vector<Grant>& sent) const {
  for (const Grant& grant : sent) {
    if (grant.channel_type >= channel_types()) return no_such_type(grant.channel_type);
  }
  const auto twice = sort_and_find_repeat(sources_in(sent, listed_));
  return twice ? listed_twice("the substitution", *twice) : Status{};
}

void Ledger::record(const Report& report) {
  now_ += last_slot_ ? span(report.slot - *last_slot_) : 1;
  last_slot_ = report.slot;
  if (!report.quality.empty() && report.quality_source_ids != last_measured_)
    last_measured_ = report.quality_source_ids;
  if (!report.leaves.empty()) last_measured_.clear();
  for (const SourceId source : report.leaves) sources_.erase(source);
  for (const auto& [source, group] : report.joins) {
    sources_.try_emplace(source, Source{group, now_ - 1}).first->second.group = group;
  }
  for (const Outcome& outcome : report.outcomes) {
    const auto found = sources_.find(outcome.source);
    if (found == sources_.end() || outcome.slot >= report.slot) continue;
    const Time sent = time_of(outcome.slot);
    heard_until_ = std::max(heard_until_, sent + 1);
    if (outcome.result != Result::ack) continue;
    Source& source = found->second;
    source.sampled = std::max(source.sampled, sent - span(outcome.sample_age.value_or(0)));
    source.settled = std::max(source.settled, sent + 1);
  }
  const Time held = time_of(report.ages_slot.value_or(report.slot));
  for (const auto& [id, age] : report.ages) {
    heard_until_ = std::max(heard_until_, held);
    if (const auto found = sources_.find(id); found != sources_.end()) {
      Source& source = found->second;
      // An age overrules the count, but knows nothing of deliveries after it held.
      source.sampled = std::max(held - span(age), held < source.settled ? source.sampled : kNever);
      source.settled = std::max(source.settled, held);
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

std::optional<Slot> Ledger::heard_until() const {
  if (!last_slot_ || heard_until_ == kNever) return std::nullopt;
  // A numbering that restarted near 0 has no number for an earlier slot.
  return *last_slot_ - std::min(static_cast<Slot>(now_ - heard_until_), *last_slot_);
}

std::int64_t Ledger::age(SourceId source, Slot slot) const { return time_of(slot) - sources_.at(source).sampled; }

Ledger::Time Ledger::time_of(Slot slot) const { return now_ - span(*last_slot_ - slot); }

}  // namespace swim
