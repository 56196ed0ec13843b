#include "backlog.h"

#include <algorithm>
#include <utility>

namespace swim {
namespace {

constexpr std::size_t kLargestInstalment = 4096;
constexpr std::size_t kBytesAnEntry = 128;  // one of each kind takes at most 74, which leaves the report some room
constexpr std::size_t kUsualGrants = 64;

}  // namespace

std::size_t instalment(std::size_t largest_request) {
  return std::clamp<std::size_t>(largest_request / kBytesAnEntry, 1, kLargestInstalment);
}

Backlog::Backlog(const Ledger& ledger) : ledger_(ledger), instalment_(kLargestInstalment) {
  for (Substitution& each : played_) each.grants.reserve(kUsualGrants);
}

// The next stream's scheduler may know nothing of the grants in flight.
void Backlog::lose_stream() {
  for (std::size_t place = 0; place < kKeptSlots; ++place) {
    if (is_played_[place] && played_[place].slot >= ledger_.heard_until()) untold_.insert(played_[place].slot);
  }
}

void Backlog::begin_stream(const Members& theirs, std::size_t largest_request) {
  left_.clear();
  joined_.clear();
  owed_.clear();
  for (const auto& [source, group] : ledger_.members()) {
    joined_.emplace_hint(joined_.end(), source, group);
    owe(source);
  }
  for (const auto& [source, group] : theirs) {
    const auto ours = joined_.find(source);
    if (ours == joined_.end()) {
      left_.insert(source);
    } else if (ours->second == group) {
      joined_.erase(ours);
    }
  }
  new_stream_ = true;
  instalment_ = instalment(largest_request);
}

void Backlog::renumber() {
  measured_.clear();
  outcomes_.clear();
  is_played_ = {};
  untold_.clear();
}

bool Backlog::came_in_time(Slot slot) const {
  const Substitution& played = played_[slot % kKeptSlots];
  return is_played_[slot % kKeptSlots] && played.slot == slot && played.in_time;
}

void Backlog::play(Slot slot, const std::vector<Grant>& grants, bool in_time, bool told) {
  Substitution& played = played_[slot % kKeptSlots];
  if (std::exchange(is_played_[slot % kKeptSlots], true)) {
    if (played.slot > slot) return give_up(slot);
    if (played.slot != slot && untold_.erase(played.slot) > 0) give_up(played.slot);
  }
  if (grants.size() > played.grants.capacity()) {
    for (Substitution& each : played_) each.grants.reserve(2 * grants.size());
  }
  played.slot = slot;
  played.grants = grants;
  played.in_time = in_time;
  if (!told) untold_.insert(slot);
}

void Backlog::hold(const Report& report, bool has_stream) {
  hold_measurements(report);
  make_way_for(report);
  outcomes_.insert(outcomes_.end(), report.outcomes.begin(), report.outcomes.end());
  keep_outcomes(kLargestInstalment);
  for (const Age& each : report.ages) owe(each.source);
  // The scheduler would date a join by the report that carries it.
  for (const Join& each : report.joins) owe(each.source);
  if (has_stream) {
    hold_members(report);
  } else {
    owed_.clear();  // it would grow with the outage, and a new stream owes all
  }
}

void Backlog::merge(const Report& report, Request& request) {
  KeptReport& merged = request.report;
  take_substitutions(report.slot, request.substitutions);
  merged.restrict(report.usable.has_value());
  if (!adds_to(report)) {
    static_cast<Report&>(merged) = report;
    return;
  }
  if (std::exchange(new_stream_, false)) horizon_ = report.slot;
  merged.ask_as(report);
  auto& empty = merged.empty_source_ids;
  empty.erase(std::remove_if(empty.begin(), empty.end(), [&](SourceId each) { return !ledger_.has(each); }),
              empty.end());
  hold_members(report);
  merged.leaves.assign(left_.begin(), left_.end());
  merged.joins.clear();
  for (const auto& [source, group] : joined_) merged.joins.push_back({source, group});
  left_.clear();
  joined_.clear();
  take_outcomes(report, merged);
  hold_measurements(report);
  take_measurements(merged);
  take_ages(report, merged);
}

void Backlog::owe(SourceId source) {
  owed_.insert(source);
  horizon_moves_ = true;
}

void Backlog::keep_outcomes(std::size_t most) {
  for (; outcomes_.size() > most; outcomes_.pop_front()) owe(outcomes_.front().source);
}

// Channel types are given for all outcomes of a report, or for none.
void Backlog::make_way_for(const Report& report) {
  if (outcomes_.empty() || report.outcomes.empty()) return;
  if (outcomes_.front().channel_type.has_value() != report.outcomes.front().channel_type.has_value()) keep_outcomes(0);
}

void Backlog::hold_members(const Report& report) {
  for (const SourceId source : report.leaves) {
    left_.insert(source);
    joined_.erase(source);
  }
  for (const auto& [source, group] : report.joins) joined_[source] = group;
}

void Backlog::hold_measurements(const Report& report) {
  if (report.quality_source_ids.empty()) return;
  measured_.quality_source_ids = report.quality_source_ids;
  measured_.quality = report.quality;
  measured_.quality_slot =
      report.quality_slot.value_or(std::max<Slot>(ledger_.heard_until().value_or(report.slot), 1) - 1);
}

bool Backlog::adds_to(const Report& report) const {
  const auto is_early = [&](const Outcome& each) { return each.slot < horizon_; };
  return !owed_.empty() || !outcomes_.empty() || !joined_.empty() || !left_.empty() || measured_.quality_slot ||
         new_stream_ || std::any_of(report.outcomes.begin(), report.outcomes.end(), is_early);
}

void Backlog::take_substitutions(Slot before, std::vector<const Substitution*>& taken) {
  taken.clear();
  taken.reserve(kKeptSlots);
  std::size_t used = 0;
  for (auto slot = untold_.rbegin(); slot != untold_.rend(); ++slot) {
    if (*slot < before && used < instalment_) {
      used += 2 + taken.emplace_back(&played_[*slot % kKeptSlots])->grants.size();
    } else {
      give_up(std::min(*slot, before - 1));
    }
  }
  untold_.clear();
  std::reverse(taken.begin(), taken.end());
}

void Backlog::take_outcomes(const Report& report, Report& merged) {
  make_way_for(report);
  keep_outcomes(instalment_);
  const Slot kept = std::min<Slot>(ledger_.grant_expiry_slots(), kKeptSlots);
  merged.outcomes.clear();
  for (const Outcome& each : outcomes_) {
    if (report.slot >= kept && each.slot <= report.slot - kept) {
      owe(each.source);
    } else {
      merged.outcomes.push_back(each);
    }
  }
  outcomes_.clear();
  merged.outcomes.insert(merged.outcomes.end(), report.outcomes.begin(), report.outcomes.end());
}

// The scheduler may never have heard of a source that is gone, and would then reject a report that names it.
void Backlog::take_measurements(Report& merged) {
  const auto& sources = measured_.quality_source_ids;
  merged.quality_source_ids.clear();
  merged.quality.clear();
  merged.quality_slot = measured_.quality_slot;
  const std::size_t types = measured_.quality.size() / std::max<std::size_t>(sources.size(), 1);
  for (std::size_t row = 0; row < sources.size(); ++row) {
    if (!ledger_.has(sources[row])) continue;
    const float* values = &measured_.quality[row * types];
    merged.quality_source_ids.push_back(sources[row]);
    merged.quality.insert(merged.quality.end(), values, values + types);
  }
  measured_.clear();
}

void Backlog::take_ages(const Report& report, Report& merged) {
  auto& ages = merged.ages;
  ages.clear();
  merged.ages_slot.reset();
  const auto heard = ledger_.heard_until();
  if (!heard) return owed_.clear();  // the ledger knows no more than the scheduler does
  if (std::exchange(horizon_moves_, false)) horizon_ = std::max(horizon_, *heard);
  for (const Outcome& each : merged.outcomes) {
    const bool missed = each.slot < horizon_ && each.result == Result::ack && ledger_.has(each.source);
    if (missed && ledger_.age(each.source, horizon_) > 0) owed_.insert(each.source);
  }
  for (; !owed_.empty() && ages.size() < instalment_; owed_.erase(owed_.begin())) ages.push_back({*owed_.begin()});
  Slot slot = std::min(horizon_, *heard);
  if (!report.ages.empty()) slot = std::max(ages.empty() ? 0 : slot, report.ages_slot.value_or(report.slot));
  if (!ages.empty()) horizon_ = std::max(horizon_, slot);

  ages.insert(ages.end(), report.ages.begin(), report.ages.end());
  std::sort(ages.begin(), ages.end(), [](const Age& a, const Age& b) { return a.source < b.source; });
  auto end = std::unique(ages.begin(), ages.end(), [](const Age& a, const Age& b) { return a.source == b.source; });
  ages.erase(std::remove_if(ages.begin(), end, [&](const Age& each) { return !ledger_.has(each.source); }), ages.end());
  for (Age& each : ages)
    each.age = static_cast<std::uint64_t>(std::max<std::int64_t>(ledger_.age(each.source, slot), 1));
  if (!ages.empty()) merged.ages_slot = slot;
}

}  // namespace swim
