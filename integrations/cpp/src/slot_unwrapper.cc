#include "swim/slot_unwrapper.h"

#include <stdexcept>
#include <utility>

namespace swim {
namespace {

// A step up to this long is believed at once, so a wrong reading costs at most as many slots. It spans the downlink
// slots of common TDD patterns; a caller that always takes longer steps is allowed twice its last one.
constexpr std::uint64_t kUsualStep = 16;

}  // namespace

SlotUnwrapper::SlotUnwrapper(std::uint32_t slots_per_frame, std::uint32_t frames)
    : slots_per_frame_(slots_per_frame), period_(slots_per_frame_ * frames) {
  if (slots_per_frame < 1 || frames < 2) {
    throw std::invalid_argument("a counter needs at least 1 slot a frame and 2 frames");
  }
}

std::optional<Slot> SlotUnwrapper::advance(std::uint32_t frame, std::uint32_t slot) {
  const auto reading = count(frame, slot);
  if (!reading) return std::nullopt;
  // Starting one wrap in keeps slots from just before the first above 0.
  if (!present_) return present_ = period_ + *reading;

  const auto doubted = std::exchange(doubted_, std::nullopt);
  const auto step = distance(*present_, *reading);
  if (step == 0) return std::nullopt;
  if (step <= kUsualStep || step <= 2 * last_step_) {
    last_step_ = step;
  } else if (period_ - step <= kUsualStep) {
    return std::nullopt;  // a little behind: the counter will soon pass the present slot again
  } else if (doubted && distance(*present_, *doubted) < step) {
    last_step_ = distance(*doubted, *reading);
  } else {
    doubted_ = reading;
    return std::nullopt;
  }
  return *present_ += step;
}

std::optional<Slot> SlotUnwrapper::nearest(std::uint32_t frame, std::uint32_t slot) const {
  const auto reading = count(frame, slot);
  if (!reading || !present_) return std::nullopt;
  const Slot earliest = *present_ - period_ / 2;
  return earliest + distance(earliest, *reading);
}

std::optional<std::uint64_t> SlotUnwrapper::count(std::uint32_t frame, std::uint32_t slot) const {
  const std::uint64_t reading = frame * slots_per_frame_ + slot;
  return slot < slots_per_frame_ && reading < period_ ? std::optional(reading) : std::nullopt;
}

std::uint64_t SlotUnwrapper::distance(std::uint64_t from, std::uint64_t to) const {
  return (to + period_ - from % period_) % period_;
}

}  // namespace swim
