// Converts a radio's frame and slot counters, which wrap around, to the rising slot numbers that reports need.
//
// A *reading* is the position of the counters within their period, in slots. A *step* is the forward distance from the
// present slot to a reading. A *jump* is a step so long that the reading may be wrong.
#include "swim/slot_unwrapper.h"

#include <stdexcept>
#include <utility>

namespace swim {
namespace {

// Slots. A step up to this long is accepted at once, so a wrong reading costs at most as many slots. It spans the
// downlink slots of common TDD patterns.
constexpr std::uint64_t kUsualStep = 16;
// For a caller that always takes longer steps, a step of up to this many times its last one is accepted too.
constexpr std::uint64_t kMaxStepGrowth = 2;

}  // namespace

SlotUnwrapper::SlotUnwrapper(std::uint32_t slots_per_frame, std::uint32_t frames)
    : slots_per_frame_(slots_per_frame), period_(slots_per_frame_ * frames) {
  if (slots_per_frame < 1 || frames < 2) {
    throw std::invalid_argument("a counter needs at least 1 slot a frame and 2 frames");
  }
}

// Moves the present slot forward to the reading, and returns its number. Returns nothing for a reading that is out of
// range, repeats or lies a little behind, or for a jump, until the next reading confirms it.
std::optional<Slot> SlotUnwrapper::advance(std::uint32_t frame, std::uint32_t slot) {
  const auto reading = count(frame, slot);
  if (!reading) return std::nullopt;
  if (!present_) {
    // The numbers start one period in, so that a slot just before the first one does not get a negative number.
    present_ = period_ + *reading;
    return present_;
  }

  const auto unconfirmed_jump = std::exchange(doubted_, std::nullopt);
  const auto step = distance(*present_, *reading);
  if (step == 0) return std::nullopt;
  if (step <= kUsualStep || step <= kMaxStepGrowth * last_step_) {
    last_step_ = step;
  } else if (period_ - step <= kUsualStep) {
    return std::nullopt;  // The counter is a little behind, and will soon pass the present slot again.
  } else if (unconfirmed_jump && distance(*present_, *unconfirmed_jump) < step) {
    last_step_ = distance(*unconfirmed_jump, *reading);  // This reading lies beyond the jump, which confirms it.
  } else {
    doubted_ = reading;
    return std::nullopt;
  }
  *present_ += step;
  return present_;
}

// Exactly one number within half a period of the present slot has this reading. Returns that number.
std::optional<Slot> SlotUnwrapper::nearest(std::uint32_t frame, std::uint32_t slot) const {
  const auto reading = count(frame, slot);
  if (!reading || !present_) return std::nullopt;
  const Slot earliest = *present_ - period_ / 2;
  return earliest + distance(earliest, *reading);
}

// The reading for these counters, or nothing if either is out of range.
std::optional<std::uint64_t> SlotUnwrapper::count(std::uint32_t frame, std::uint32_t slot) const {
  const std::uint64_t reading = frame * slots_per_frame_ + slot;
  return slot < slots_per_frame_ && reading < period_ ? std::optional(reading) : std::nullopt;
}

// The slots from `from` forward to the reading `to`, modulo the period. `from` is a reading or a slot number.
std::uint64_t SlotUnwrapper::distance(std::uint64_t from, std::uint64_t to) const {
  return (to + period_ - from % period_) % period_;
}

}  // namespace swim
