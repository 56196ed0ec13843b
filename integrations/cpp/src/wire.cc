// Encodes the scheduler's requests and decodes its responses. The first argument of each call of a Writer or a Reader
// is a field's number in scheduler.proto.
#include "wire.h"

#include <algorithm>
#include <array>

#include "protobuf.h"

namespace swim::wire {
namespace {

constexpr double kDefaultLimitShare = 0.001;  // the scheduler's default for a group with an age limit

Status unreadable(const char* what) { return {"INTERNAL", std::string("the scheduler's ") + what + " cannot be read"}; }

// Returns the entry at `position`, appending it if need be, and advances `position`. With one position for each of
// several parallel lists on the wire, they fill a single list of structs.
template <typename Entry>
Entry& next_entry(std::vector<Entry>& entries, std::size_t& position) {
  if (position == entries.size()) entries.emplace_back();
  return entries[position++];
}

// Writes a report's outcomes as parallel lists. An optional list is left out if no outcome has a value for it.
void write_outcomes(Writer& out, const std::vector<Outcome>& outcomes) {
  out.list(2, outcomes, &Outcome::slot);
  out.list(3, outcomes, &Outcome::source);
  out.list(4, outcomes, &Outcome::result);
  if (std::any_of(outcomes.begin(), outcomes.end(), [](const Outcome& each) { return each.sample_age; })) {
    out.list(5, outcomes, [](auto& each) { return each.sample_age.value_or(0); });
  }
  if (!outcomes.empty() && outcomes.front().channel_type) {
    out.list(18, outcomes, [](auto& each) { return *each.channel_type; });
  }
}

// Writes the fields of a Report. `quality` comes last and without its `quality_bytes` of values, which the caller
// sends.
void write_report(Writer& out, const Request& request, std::size_t quality_bytes) {
  const Report& report = request.report;
  out.number(1, report.slot);
  write_outcomes(out, report.outcomes);
  out.list(6, report.ages, &Age::source);
  out.list(7, report.ages, &Age::age);
  out.number(8, report.ages_slot);
  out.list(9, report.joins, &Join::source);
  out.list(10, report.joins, &Join::group);
  out.list(11, report.leaves);
  out.list(12, report.empty_source_ids);
  if (report.usable) {
    out.block(13, [&] {
      out.list(1, *report.usable, &Instance::channel_type);
      out.list(2, *report.usable, &Instance::instance);
    });
  }
  for (const Substitution* each : request.substitutions) {
    out.block(14, [&] {
      out.number(1, each->slot);
      out.list(2, each->grants, &Grant::source);
      out.list(3, each->grants, &Grant::channel_type);
      out.flag(4, each->answered_in_time);
    });
  }
  out.number(19, report.max_grants);
  out.number(17, report.quality_slot);
  out.list(15, report.quality_source_ids);
  const auto nothing = [] {};
  if (quality_bytes > 0) out.block(16, nothing, quality_bytes);
}

// Writes a Group with its defaults filled in, as GetCell returns it, so that the two encodings can be compared.
void write_group(Writer& out, const Group& group, const std::vector<SourceId>& sources) {
  const Learning automatic = group.success.empty() ? Learning::group : Learning::off;
  out.text(1, group.name);
  out.list(2, sources);
  out.text(3, bytes_of(group.success.data(), group.success.size()));
  out.real(4, group.weight);
  out.number(5, static_cast<unsigned>(group.learning == Learning::automatic ? automatic : group.learning));
  out.real(6, group.sample_period);
  out.real(7, group.age_limit);
  out.real(8, group.age_limit ? group.limit_share.value_or(kDefaultLimitShare) : group.limit_share);
}

// Decodes an Assignment, reusing the memory of its lists. Throws Unreadable if its parallel lists differ in length.
void read_assignment(std::string_view bytes, Assignment& assignment) {
  auto& grants = assignment.grants;
  auto& candidates = assignment.candidate_source_ids;
  assignment.slot = 0;
  assignment.late = false;
  grants.clear();
  candidates.clear();
  assignment.worths.clear();
  std::size_t source_count = 0;
  std::size_t type_count = 0;
  std::size_t instance_count = 0;
  std::uint64_t worths_per_candidate = 0;
  for (Reader in(bytes); in.next();) {
    in.number(1, assignment.slot);
    in.numbers(2, [&](auto value) { next_entry(grants, source_count).source = value; });
    in.numbers(3, [&](auto value) { next_entry(grants, type_count).channel_type = static_cast<std::uint32_t>(value); });
    in.numbers(4, [&](auto value) { next_entry(grants, instance_count).instance = static_cast<std::uint32_t>(value); });
    in.numbers(5, [&](auto value) { candidates.push_back(value); });
    in.reals(6, assignment.worths);
    in.number(7, worths_per_candidate);
  }
  if (source_count != type_count || source_count != instance_count) throw Unreadable();
  if (assignment.worths.size() != candidates.size() * static_cast<std::uint32_t>(worths_per_candidate))
    throw Unreadable();
}

// Decodes a Rejection. A code that a later release has added becomes UNSPECIFIED.
Status read_rejection(std::string_view bytes) {
  static constexpr std::array kCodes{"UNSPECIFIED",   "MALFORMED",       "STALE_SLOT", "UNKNOWN_SOURCE",
                                     "UNKNOWN_GROUP", "UNKNOWN_CHANNEL", "LIMIT"};
  std::uint64_t slot = 0;
  std::uint64_t code = 0;
  std::string message;
  for (Reader in(bytes); in.next();) {
    in.number(1, slot);
    in.number(2, code);
    in.text(3, message);
  }
  return {kCodes.at(code < kCodes.size() ? code : 0),
          "the report of slot " + std::to_string(slot) + " was rejected: " + message};
}

// Decodes an Ended message. The result is never a good Status, even if the message names none.
Status read_ending(std::string_view bytes) {
  Status end;
  for (Reader in(bytes); in.next();) {
    in.text(1, end.code);
    in.text(2, end.message);
  }
  if (end.ok()) end.code = "UNKNOWN";
  return end;
}

// Adds an encoded Group's sources to `members`, and returns its encoding without them.
std::string split_group(std::string_view bytes, std::uint32_t group, Members& members) {
  std::string rest;
  for (Reader in(bytes); in.next();) {
    in.numbers(2, [&](SourceId source) { members.push_back({source, group}); });
    if (in.field() != 2) rest += in.whole();
  }
  return rest;
}

}  // namespace

std::string_view write_request(const Request& request, std::string& bytes) {
  const std::string_view tail = bytes_of(request.report.quality.data(), request.report.quality.size());
  Writer out(bytes);
  const auto fill = [&] { write_report(out, request, tail.size()); };
  out.block(3, fill, tail.size());
  return tail;
}

void read_response(std::string_view bytes, Response& response) try {
  response.kind = Response::Kind::unknown;
  for (Reader in(bytes); in.next();) {
    if (in.is_block(1)) {
      read_assignment(in.content(), response.assignment);
      response.kind = Response::Kind::assignment;
    } else if (in.is_block(3)) {
      std::uint64_t defined = 0;
      for (Reader opened(in.content()); opened.next();) opened.number(1, defined);
      response.defined = defined != 0;
      response.kind = Response::Kind::opened;
    } else if (in.is_block(2)) {
      response.failure = read_rejection(in.content());
      response.kind = Response::Kind::failure;
    } else if (in.is_block(4)) {
      response.failure = read_ending(in.content());
      response.kind = Response::Kind::failure;
    }
  }
} catch (const Unreadable&) {
  response.failure = unreadable("response");
  response.kind = Response::Kind::failure;
}

std::string definition(const Cell& cell, const Members& members) {
  std::vector<std::vector<SourceId>> sources(cell.groups.size());
  for (const auto& [source, group] : members) sources.at(group).push_back(source);
  std::string bytes;
  Writer out(bytes);
  out.text(1, cell.name);
  for (const ChannelType& type : cell.channel_types) {
    out.block(2, [&] {
      out.text(1, type.name);
      out.number(2, type.count);
    });
  }
  for (std::size_t group = 0; group < sources.size(); ++group) {
    out.block(3, [&] { write_group(out, cell.groups[group], sources[group]); });
  }
  out.text(4, cell.policy);
  out.number(5, cell.epoch_slots);
  out.real(6, cell.cost_step);
  out.text(7, bytes_of(cell.initial_costs.data(), cell.initial_costs.size()));
  out.number(8, cell.grant_expiry_slots);
  out.flag(9, cell.wait_for_refresh);
  out.text(10, cell.index_table);
  out.real(11, cell.slot_duration);
  out.number(12, cell.max_grants);
  out.nonzero(13, cell.candidates);
  return bytes;
}

std::string opening_request(const Opening& opening) {
  std::string bytes;
  Writer out(bytes);
  out.text(1, opening.cell);
  out.flag(2, opening.restart_slots);
  out.nonzero(4, opening.gateway_id);
  out.flag(5, opening.resumes);
  out.text(6, opening.definition);
  out.flag(7, opening.only_updates);
  return bytes;
}

std::string request_for(const std::string& subject) {
  std::string bytes;
  Writer(bytes).text(1, subject);
  return bytes;
}

std::string update_cell_request(const std::string& definition, bool keep_sources, std::uint64_t gateway_id) {
  std::string bytes = request_for(definition);
  Writer(bytes).flag(2, keep_sources);
  Writer(bytes).nonzero(3, gateway_id);
  return bytes;
}

Status read_cell(std::string_view bytes, const Cell& expected, Members& members, bool& settings_match) try {
  members.clear();
  std::string settings;  // the scheduler's definition, encoded without its sources
  std::uint32_t group = 0;
  for (Reader response(bytes); response.next();) {
    if (!response.is_block(1)) continue;
    for (Reader in(response.content()); in.next();) {
      if (in.is_block(3)) {
        Writer(settings).text(3, split_group(in.content(), group, members));
        ++group;
      } else {
        settings += in.whole();
      }
    }
  }
  settings_match = settings == definition(expected, {});
  return {};
} catch (const Unreadable&) {
  return unreadable("cell");
}

Status read_snapshot(std::string_view bytes, Snapshot& snapshot) try {
  Snapshot read;
  auto& sources = read.sources;
  std::array<std::size_t, 4> counts{};  // the length so far of each of the sources' parallel lists
  for (Reader in(bytes); in.next();) {
    in.reals(1, read.dual_costs);
    in.numbers(2, [&](auto value) { next_entry(sources, counts[0]).id = value; });
    in.numbers(3, [&](auto value) { next_entry(sources, counts[1]).group = static_cast<std::uint32_t>(value); });
    in.numbers(4, [&](auto value) { next_entry(sources, counts[2]).age = value; });
    in.numbers(5, [&](auto value) { next_entry(sources, counts[3]).dead = value != 0; });
    in.reals(6, read.estimates);
    in.reals(7, read.trials);
  }
  for (const std::size_t count : counts) {
    if (count != sources.size()) throw Unreadable();
  }
  if (read.trials.size() != read.estimates.size()) throw Unreadable();
  snapshot = std::move(read);
  return {};
} catch (const Unreadable&) {
  return unreadable("snapshot");
}

}  // namespace swim::wire
