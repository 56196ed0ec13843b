// Converts a radio's wrapping frame and slot counters to the rising slot numbers of a report.
#pragma once

#include <cstdint>
#include <optional>

#include "swim/messages.h"

namespace swim {

class SlotUnwrapper {
 public:
  // The defaults are those of LTE, and of 5G at 15 kHz; 30 kHz has 20 slots a frame.
  // Throws std::invalid_argument without at least 1 slot a frame and 2 frames.
  explicit SlotUnwrapper(std::uint32_t slots_per_frame = 10, std::uint32_t frames = 1024);

  // The number of the present slot, which is above all that were returned before. Gives nothing for a reading that is
  // out of range, repeats, or jumps: a jump is accepted only once the next reading follows on from it.
  // Whole wraps that pass between two calls are not counted.
  std::optional<Slot> advance(std::uint32_t frame, std::uint32_t slot);

  // The number of a slot within half a wrap of the present one, such as an outcome's. Gives nothing for a reading
  // that is out of range, or before the first `advance`.
  [[nodiscard]] std::optional<Slot> nearest(std::uint32_t frame, std::uint32_t slot) const;

 private:
  [[nodiscard]] std::optional<std::uint64_t> count(std::uint32_t frame, std::uint32_t slot) const;
  [[nodiscard]] std::uint64_t distance(std::uint64_t from, std::uint64_t to) const;

  std::uint64_t slots_per_frame_;
  std::uint64_t period_;
  std::optional<Slot> present_;
  std::uint64_t last_step_ = 0;
  std::optional<std::uint64_t> doubted_;  // the last reading, if it was a jump that is not yet confirmed
};

}  // namespace swim
