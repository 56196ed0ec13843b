// The two messages of every slot, straight to and from protobuf's wire format. A MAC's thread comes to them with cold
// caches, where the generated classes, with their copies and allocations, take several microseconds more.
// The field numbers are the generated ones, and the tests hold both directions against protobuf.
#include <algorithm>
#include <functional>

#include "scheduler/v1/scheduler.pb.h"
#include "wire.h"

namespace swim::wire {
namespace {

namespace pb = scheduler::v1;

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "floats are copied as they are");

constexpr std::uint64_t number_tag(int field) { return static_cast<std::uint64_t>(field) << 3U; }
constexpr std::uint64_t block_tag(int field) { return number_tag(field) | 2U; }

class Writer {
 public:
  explicit Writer(std::string& bytes) : bytes_(bytes) {}

  void number(int field, std::optional<std::uint64_t> value) {
    if (!value) return;
    varint(number_tag(field));
    varint(*value);
  }

  // A field whose length comes before what `fill` writes. It has `more` bytes, which the caller sends after all else.
  template <typename Fill>
  void block(int field, Fill fill, std::size_t more = 0) {
    varint(block_tag(field));
    const std::size_t start = bytes_.size();
    fill();
    std::string length;
    Writer(length).varint(bytes_.size() - start + more);
    bytes_.insert(start, length);
  }

  template <typename Entry, typename Part>
  void list(int field, const std::vector<Entry>& entries, Part part) {
    if (entries.empty()) return;
    block(field, [&] {
      for (const Entry& entry : entries) varint(static_cast<std::uint64_t>(std::invoke(part, entry)));
    });
  }

  void list(int field, const std::vector<SourceId>& sources) {
    list(field, sources, [](SourceId source) { return source; });
  }

 private:
  void varint(std::uint64_t value) {
    for (; value >= 0x80; value >>= 7U) bytes_ += static_cast<char>(value | 0x80U);
    bytes_ += static_cast<char>(value);
  }

  std::string& bytes_;
};

void write_outcomes(Writer& out, const std::vector<Outcome>& outcomes) {
  out.list(pb::Report::kOutcomeSlotsFieldNumber, outcomes, &Outcome::slot);
  out.list(pb::Report::kOutcomeSourceIdsFieldNumber, outcomes, &Outcome::source);
  out.list(pb::Report::kOutcomesFieldNumber, outcomes, &Outcome::result);
  if (std::any_of(outcomes.begin(), outcomes.end(), [](const Outcome& each) { return each.sample_age; })) {
    out.list(pb::Report::kSampleAgesFieldNumber, outcomes, [](auto& each) { return each.sample_age.value_or(0); });
  }
  if (!outcomes.empty() && outcomes.front().channel_type) {
    out.list(pb::Report::kOutcomeChannelTypesFieldNumber, outcomes, [](auto& each) { return *each.channel_type; });
  }
}

void write_report(Writer& out, const Request& request, std::size_t quality_bytes) {
  const Report& report = request.report;
  out.number(pb::Report::kSlotFieldNumber, report.slot);
  out.list(pb::Report::kLeftSourceIdsFieldNumber, report.leaves);
  out.list(pb::Report::kJoinedSourceIdsFieldNumber, report.joins, &Join::source);
  out.list(pb::Report::kJoinedGroupsFieldNumber, report.joins, &Join::group);
  write_outcomes(out, report.outcomes);
  out.list(pb::Report::kAgeSourceIdsFieldNumber, report.ages, &Age::source);
  out.list(pb::Report::kAgesFieldNumber, report.ages, &Age::age);
  out.number(pb::Report::kAgesSlotFieldNumber, report.ages_slot);
  out.list(pb::Report::kEmptySourceIdsFieldNumber, report.empty_source_ids);
  if (report.usable) {
    out.block(pb::Report::kUsableFieldNumber, [&] {
      out.list(pb::UsableInstances::kChannelTypesFieldNumber, *report.usable, &Instance::channel_type);
      out.list(pb::UsableInstances::kInstancesFieldNumber, *report.usable, &Instance::instance);
    });
  }
  for (const Substitution& each : request.substitutions) {
    out.block(pb::Report::kSubstitutionsFieldNumber, [&] {
      out.number(pb::Substitution::kSlotFieldNumber, each.slot);
      out.list(pb::Substitution::kSourceIdsFieldNumber, each.grants, &Grant::source);
      out.list(pb::Substitution::kChannelTypesFieldNumber, each.grants, &Grant::channel_type);
    });
  }
  out.number(pb::Report::kQualitySlotFieldNumber, report.quality_slot);
  out.list(pb::Report::kQualitySourceIdsFieldNumber, report.quality_source_ids);
  if (quality_bytes > 0)
    out.block(
        pb::Report::kQualityFieldNumber, [] {}, quality_bytes);
}

// Each of these takes its part from the front of `bytes`, or returns false.
bool take_varint(std::string_view& bytes, std::uint64_t& value) {
  value = 0;
  for (unsigned shift = 0; shift < 64 && !bytes.empty(); shift += 7) {
    const auto byte = static_cast<unsigned char>(bytes.front());
    bytes.remove_prefix(1);
    value |= std::uint64_t{byte & 0x7FU} << shift;
    if (byte < 0x80) return true;
  }
  return false;
}

bool take_number(std::string_view& bytes, std::uint64_t tag, std::uint64_t& value) {
  if (bytes.empty() || static_cast<unsigned char>(bytes.front()) != tag) return false;
  bytes.remove_prefix(1);
  return take_varint(bytes, value);
}

bool take_block(std::string_view& bytes, int field, std::string_view& block) {
  std::uint64_t length = 0;
  if (!take_number(bytes, block_tag(field), length) || length > bytes.size()) return false;
  block = bytes.substr(0, length);
  bytes.remove_prefix(length);
  return true;
}

// An assignment with a slot and some grants, whose fields stand once each and in order.
bool read_plain_assignment(std::string_view bytes, Assignment& assignment) {
  std::string_view fields;
  std::string_view sources;
  std::string_view types;
  std::string_view instances;
  if (!take_block(bytes, pb::ScheduleResponse::kAssignmentFieldNumber, fields) || !bytes.empty() ||
      !take_number(fields, number_tag(pb::Assignment::kSlotFieldNumber), assignment.slot) ||
      !take_block(fields, pb::Assignment::kSourceIdsFieldNumber, sources) ||
      !take_block(fields, pb::Assignment::kChannelTypesFieldNumber, types) ||
      !take_block(fields, pb::Assignment::kInstancesFieldNumber, instances) || !fields.empty()) {
    return false;
  }
  assignment.late = false;
  assignment.grants.clear();
  for (std::uint64_t source = 0, type = 0, instance = 0; !sources.empty();) {
    if (!take_varint(sources, source) || !take_varint(types, type) || !take_varint(instances, instance)) return false;
    assignment.grants.push_back({source, static_cast<std::uint32_t>(type), static_cast<std::uint32_t>(instance)});
  }
  return types.empty() && instances.empty();
}

}  // namespace

std::string_view write_request(const Request& request, std::string& bytes) {
  const std::vector<float>& quality = request.report.quality;
  const std::string_view tail(reinterpret_cast<const char*>(quality.data()), quality.size() * sizeof(float));
  Writer out(bytes);
  const auto fill = [&] { write_report(out, request, tail.size()); };
  out.block(pb::ScheduleRequest::kReportFieldNumber, fill, tail.size());
  return tail;
}

void read_response(std::string_view bytes, Response& response) {
  if (read_plain_assignment(bytes, response.assignment)) {
    response.kind = Response::Kind::assignment;
  } else {
    response = parse_response(bytes);
  }
}

}  // namespace swim::wire
