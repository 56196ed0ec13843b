#include "radio.h"

#include <cmath>
#include <stdexcept>

namespace {

constexpr swim::Slot kMeasureEvery = 10;  // slots
// Slots between samples. `paper` grants a source about as often, so some grants find nothing new to send.
constexpr swim::Slot kSampleEvery = 5;
// Each link swings by this much on the logit scale, in a cycle of this many measurements, with a phase of its own.
constexpr double kSwing = 1.5;
constexpr std::size_t kSteps = 32;
constexpr double kDecibelsPerLogit = 2;

template <typename Value>
Value read(std::istream& input) {
  Value value{};
  if (!(input >> value)) throw std::runtime_error("the cell cannot be read");
  return value;
}

std::size_t step_of(swim::Slot slot) { return slot / kMeasureEvery % kSteps; }

}  // namespace

Links::Links(std::istream& input) : success(kSteps), quality(kSteps) {
  for (auto left = read<int>(input); left > 0; --left) {
    cell.channel_types.push_back({std::to_string(left), read<std::uint32_t>(input)});
  }
  for (auto left = read<int>(input); left > 0; --left) {
    swim::Group& group = cell.groups.emplace_back(swim::Group{std::to_string(left)});
    group.weight = read<double>(input);
    group.learning = read<std::string>(input) == "source" ? swim::Learning::source : swim::Learning::group;
  }
  std::minstd_rand random;
  for (auto left = read<int>(input); left > 0; --left) {
    cell.groups.at(read<std::size_t>(input)).source_ids.push_back(source_ids.size());
    source_ids.push_back(source_ids.size());
    for (std::size_t type = 0; type < cell.channel_types.size(); ++type) {
      const auto base_success = read<double>(input);
      const double phase = std::uniform_real_distribution()(random);
      for (std::size_t step = 0; step < kSteps; ++step) {
        const double fade = kSwing * std::sin(2 * M_PI * (phase + static_cast<double>(step) / kSteps));
        const double logit = std::log(base_success / (1 - base_success)) + fade;
        success[step].push_back(static_cast<float>(1 / (1 + std::exp(-logit))));
        quality[step].push_back(static_cast<float>(kDecibelsPerLogit * logit));
      }
    }
  }
}

const swim::Report& Radio::report(swim::Slot slot) {
  report_.clear();
  report_.slot = slot;
  report_.outcomes.swap(outcomes_);
  if (slot % kMeasureEvery == 0) {
    report_.quality_source_ids = links_.source_ids;
    report_.quality = links_.quality[step_of(slot)];
  }
  return report_;
}

void Radio::transmit(swim::Slot slot, const std::vector<swim::Grant>& grants) {
  const std::vector<float>& success = links_.success[step_of(slot)];
  for (const auto& [source, type, instance] : grants) {
    const swim::Slot sample_age = (slot + source) % kSampleEvery;
    swim::Result result = swim::Result::not_sent;
    if (slot > delivered_[source] + sample_age) {
      const bool decoded =
          std::bernoulli_distribution(success[source * links_.cell.channel_types.size() + type])(random_);
      result = decoded ? swim::Result::ack : swim::Result::nack;
      if (decoded) delivered_[source] = slot - sample_age;
    }
    outcomes_.push_back({slot, source, result, sample_age, type});
  }
}
