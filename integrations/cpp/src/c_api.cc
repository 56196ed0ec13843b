// Implements swim.h with the C++ classes: each call converts its arguments, calls, and converts the result back.
#include <array>
#include <cstdio>
#include <stdexcept>
#include <string_view>

#include "preallocated.h"
#include "swim/gateway.h"
#include "swim/slot_unwrapper.h"
#include "swim/swim.h"

// A Gateway, and the lists into which each slot's arguments and results are converted without allocating.
struct swim_gateway {
  swim_gateway(const swim::Cell& cell, swim::Options options)
      : gateway(cell, std::move(options)), initial_type_count(cell.channel_types.size()) {
    grants.reserve(swim::kReservedEntries);
    sent.reserve(swim::kReservedEntries);
  }

  swim::Gateway gateway;
  std::size_t
      initial_type_count;  // the channel types at swim_open, and so the default length of a row_length of quality
  swim::ReusableReport report;
  std::vector<swim_grant> grants;
  std::vector<swim::Grant> sent;
};

struct swim_unwrapper {
  swim::SlotUnwrapper slots;
};

namespace {

swim_code fail(swim_code code, const char* message, swim_error* error) {
  if (error != nullptr) std::snprintf(error->message, sizeof error->message, "%s", message);
  return code;
}

// The C code for a Status's code. Every status that is not listed counts as SWIM_UNAVAILABLE.
swim_code code_of(std::string_view name) {
  using Entry = std::pair<std::string_view, swim_code>;
  static constexpr std::array<Entry, 14> kCodes{{{"MALFORMED", SWIM_MALFORMED},
                                                 {"STALE_SLOT", SWIM_STALE_SLOT},
                                                 {"UNKNOWN_SOURCE", SWIM_UNKNOWN_SOURCE},
                                                 {"UNKNOWN_GROUP", SWIM_UNKNOWN_GROUP},
                                                 {"UNKNOWN_CHANNEL", SWIM_UNKNOWN_CHANNEL},
                                                 {"LIMIT", SWIM_LIMIT},
                                                 {"RESOURCE_EXHAUSTED", SWIM_LIMIT},
                                                 {"INVALID_ARGUMENT", SWIM_INVALID_ARGUMENT},
                                                 {"FAILED_PRECONDITION", SWIM_INVALID_ARGUMENT},
                                                 {"UNAUTHENTICATED", SWIM_DENIED},
                                                 {"PERMISSION_DENIED", SWIM_DENIED},
                                                 {"ABORTED", SWIM_TAKEN_OVER},
                                                 {"UNIMPLEMENTED", SWIM_UNIMPLEMENTED},
                                                 {"INTERNAL", SWIM_INTERNAL}}};
  for (const auto& [each, code] : kCodes) {
    if (each == name) return code;
  }
  return SWIM_UNAVAILABLE;
}

// Runs `call`, and turns its Status or any exception into a code and a message, so that no exception reaches C.
template <typename Call>
swim_code guarded(swim_error* error, Call call) noexcept try {
  const swim::Status status = call();
  return status.ok() ? SWIM_OK : fail(code_of(status.code), status.message.c_str(), error);
} catch (const std::invalid_argument& failure) {
  return fail(SWIM_INVALID_ARGUMENT, failure.what(), error);
} catch (const std::exception& failure) {
  return fail(SWIM_INTERNAL, failure.what(), error);
} catch (...) {
  return fail(SWIM_INTERNAL, "a callback has thrown", error);
}

// Dereferences an argument. Throws std::invalid_argument with its name if it is NULL.
template <typename Value>
Value& required(Value* pointer, const char* name) {
  if (pointer == nullptr) throw std::invalid_argument(std::string(name) + " is NULL");
  return *pointer;
}

// Replaces the list's contents with a C array's converted entries. The array may be NULL only if `count` is 0.
template <typename From, typename To, typename Convert>
void fill(std::vector<To>& list, const From* entries, std::size_t count, const char* name, Convert convert) {
  list.clear();
  if (count > 0) required(entries, name);
  for (std::size_t i = 0; i < count; ++i) list.push_back(convert(entries[i]));
}

// Replaces the list's contents with a C array's entries. The array may be NULL only if `count` is 0.
template <typename Value>
void fill(std::vector<Value>& list, const Value* entries, std::size_t count, const char* name) {
  if (count > 0) required(entries, name);
  list.assign(entries, entries + count);
}

template <typename Value>
std::optional<Value> if_given(bool given, Value value) {
  return given ? std::optional(value) : std::nullopt;
}

std::string text_of(const char* text) { return text == nullptr ? "" : text; }

// Converts a group. Here and in `cell_of`, a field that is 0 or NULL keeps the C++ default.
swim::Group group_of(const swim_group& given, std::size_t channel_types) {
  if (given.learning < SWIM_LEARN_AUTOMATIC || given.learning > SWIM_LEARN_SOURCE) {
    throw std::invalid_argument("a group's learning is none of SWIM_LEARN_*");
  }
  swim::Group group{text_of(given.name)};
  fill(group.source_ids, given.source_ids, given.source_count, "source_ids");
  fill(group.success, given.success, given.success == nullptr ? 0 : channel_types, "success");
  if (given.weight != 0) group.weight = given.weight;
  group.learning = static_cast<swim::Learning>(given.learning);
  group.sample_period = if_given(given.sample_period != 0, given.sample_period);
  group.age_limit = if_given(given.age_limit != 0, given.age_limit);
  group.limit_share = if_given(given.limit_share != 0, given.limit_share);
  return group;
}

swim::Cell cell_of(const swim_cell& given) {
  const std::size_t types = given.channel_type_count;
  swim::Cell cell{text_of(given.name)};
  fill(cell.channel_types, given.channel_types, types, "channel_types", [](const swim_channel_type& each) {
    return swim::ChannelType{text_of(each.name), each.count};
  });
  fill(cell.groups, given.groups, given.group_count, "groups", [&](auto& each) { return group_of(each, types); });
  if (given.policy != nullptr) cell.policy = given.policy;
  cell.slot_duration = if_given(given.slot_duration != 0, given.slot_duration);
  cell.epoch_slots = if_given(given.epoch_slots != 0, given.epoch_slots);
  if (given.cost_step != 0) cell.cost_step = given.cost_step;
  fill(cell.initial_costs, given.initial_costs, given.initial_costs == nullptr ? 0 : types, "initial_costs");
  if (given.grant_expiry_slots != 0) cell.grant_expiry_slots = given.grant_expiry_slots;
  cell.wait_for_refresh = given.wait_for_refresh;
  cell.index_table = text_of(given.index_table);
  cell.max_grants = if_given(given.max_grants != 0, given.max_grants);
  cell.candidates = given.candidates;
  return cell;
}

swim::Options options_of(const swim_options& given) {
  swim::Options options{text_of(given.target),   text_of(given.socket),  text_of(given.tls_ca),
                        text_of(given.tls_cert), text_of(given.tls_key), text_of(given.token_file),
                        given.allow_plaintext};
  if (given.log != nullptr) {
    options.log = [log = given.log, context = given.log_context](const std::string& line) {
      log(context, line.c_str());
    };
  }
  return options;
}

void read_report(const swim_report& given, std::size_t initial_type_count, swim::ReusableReport& report) {
  report.slot = given.slot;
  fill(report.leaves, given.leaves, given.leave_count, "leaves");
  fill(report.joins, given.joins, given.join_count, "joins", [](auto& each) {
    return swim::Join{each.source, each.group};
  });
  fill(report.outcomes, given.outcomes, given.outcome_count, "outcomes", [&](const swim_outcome& each) {
    return swim::Outcome{each.slot, each.source, static_cast<swim::Result>(each.result),
                         if_given(given.has_sample_ages, each.sample_age),
                         if_given(given.has_channel_types, each.channel_type)};
  });
  fill(report.ages, given.ages, given.age_count, "ages", [](auto& each) { return swim::Age{each.source, each.age}; });
  report.ages_slot = if_given(given.has_ages_slot, given.ages_slot);
  fill(report.quality_source_ids, given.quality_source_ids, given.quality_source_count, "quality_source_ids");
  const std::size_t row_length = given.quality_per_source == 0 ? initial_type_count : given.quality_per_source;
  fill(report.quality, given.quality, given.quality_source_count * row_length, "quality");
  report.quality_slot = if_given(given.has_quality_slot, given.quality_slot);
  fill(report.empty_source_ids, given.empty_source_ids, given.empty_source_count, "empty_source_ids");
  if (auto* usable = report.set_usable_present(given.has_usable)) {
    fill(*usable, given.usable, given.usable_count, "usable", [](const swim_instance& each) {
      return swim::Instance{each.channel_type, each.instance};
    });
  }
  report.max_grants = if_given(given.has_max_grants, given.max_grants);
}

// Writes the slot to `number`, if there is a slot and `number` is not NULL. Returns whether there is a slot.
bool store_if_present(std::optional<swim::Slot> slot, uint64_t* number) {
  if (slot && number != nullptr) *number = *slot;
  return slot.has_value();
}

}  // namespace

swim_code swim_open(const swim_cell* cell, const swim_options* options, swim_gateway** gateway, swim_error* error) {
  return guarded(error, [&] {
    required(gateway, "gateway") = nullptr;
    *gateway = new swim_gateway(cell_of(required(cell, "cell")), options_of(required(options, "options")));
    return swim::Status{};
  });
}

void swim_close(swim_gateway* gateway) { delete gateway; }

swim_code swim_connection(swim_gateway* gateway, int64_t timeout_ns, swim_error* error) {
  const std::chrono::nanoseconds timeout(timeout_ns);
  return guarded(error, [&] { return required(gateway, "gateway").gateway.connection(timeout); });
}

swim_code swim_submit(swim_gateway* gateway, const swim_report* report, swim_error* error) {
  return guarded(error, [&] {
    swim_gateway& handle = required(gateway, "gateway");
    read_report(required(report, "report"), handle.initial_type_count, handle.report);
    return handle.gateway.submit(handle.report);
  });
}

swim_assignment swim_collect(swim_gateway* gateway, uint64_t slot, int64_t timeout_ns) {
  swim_assignment result{};  // If the call fails, this empty and late assignment is returned.
  result.slot = slot;
  result.late = true;
  guarded(nullptr, [&] {
    swim_gateway& handle = required(gateway, "gateway");
    const swim::Assignment& answer = handle.gateway.collect(slot, std::chrono::nanoseconds(timeout_ns));
    fill(handle.grants, answer.grants.data(), answer.grants.size(), "grants", [](const swim::Grant& each) {
      return swim_grant{each.source, each.channel_type, each.instance};
    });
    const auto& candidates = answer.candidate_source_ids;
    result.late = answer.late;
    result.grants = handle.grants.data();
    result.grant_count = handle.grants.size();
    result.candidate_source_ids = candidates.data();
    result.candidate_count = candidates.size();
    result.worths = answer.worths.data();
    result.worths_per_candidate = candidates.empty() ? 0 : answer.worths.size() / candidates.size();
    return swim::Status{};
  });
  return result;
}

swim_code swim_substitute(swim_gateway* gateway, uint64_t slot, const swim_grant* sent, size_t count,
                          swim_error* error) {
  return guarded(error, [&] {
    swim_gateway& handle = required(gateway, "gateway");
    fill(handle.sent, sent, count, "sent", [](const swim_grant& each) {
      return swim::Grant{each.source, each.channel_type, each.instance};
    });
    return handle.gateway.substitute(slot, handle.sent);
  });
}

swim_code swim_restart_slots(swim_gateway* gateway, swim_error* error) {
  return guarded(error, [&] {
    required(gateway, "gateway").gateway.restart_slots();
    return swim::Status{};
  });
}

swim_code swim_update(swim_gateway* gateway, const swim_cell* cell, swim_error* error) {
  return guarded(error, [&] { return required(gateway, "gateway").gateway.update(cell_of(required(cell, "cell"))); });
}

swim_code swim_take_snapshot(swim_gateway* gateway, void (*use)(void*, const swim_snapshot*), void* context,
                             swim_error* error) {
  return guarded(error, [&] {
    swim::Snapshot taken;
    required(use, "use");
    if (swim::Status status = required(gateway, "gateway").gateway.snapshot(taken); !status.ok()) return status;
    std::vector<swim_source> sources;
    fill(sources, taken.sources.data(), taken.sources.size(), "sources", [](const auto& each) {
      return swim_source{each.id, each.group, each.age, each.dead};
    });
    const swim_snapshot snapshot{taken.dual_costs.data(), taken.dual_costs.size(), sources.data(),
                                 sources.size(),          taken.estimates.data(),  taken.trials.data(),
                                 taken.estimates.size()};
    use(context, &snapshot);
    return swim::Status{};
  });
}

swim_unwrapper* swim_unwrapper_new(uint32_t slots_per_frame, uint32_t frames) try {
  return new swim_unwrapper{swim::SlotUnwrapper(slots_per_frame, frames)};
} catch (const std::exception&) {
  return nullptr;
}

void swim_unwrapper_free(swim_unwrapper* unwrapper) { delete unwrapper; }

bool swim_unwrapper_advance(swim_unwrapper* unwrapper, uint32_t frame, uint32_t slot, uint64_t* number) {
  return unwrapper != nullptr && store_if_present(unwrapper->slots.advance(frame, slot), number);
}

bool swim_unwrapper_nearest(const swim_unwrapper* unwrapper, uint32_t frame, uint32_t slot, uint64_t* number) {
  return unwrapper != nullptr && store_if_present(unwrapper->slots.nearest(frame, slot), number);
}
