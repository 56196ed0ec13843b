#include "swim/slot_unwrapper.h"

#include <doctest/doctest.h>

namespace swim {
namespace {

constexpr std::uint32_t kWrap = 10240;

std::optional<Slot> read(SlotUnwrapper& unwrapper, std::uint32_t tick) {
  return unwrapper.advance(tick / 10 % 1024, tick % 10);
}

TEST_CASE("slots are counted across wraps, whatever the step") {
  for (const std::uint32_t step : {1U, 7U, 100U, 3000U}) {
    SlotUnwrapper unwrapper;
    int refused = 0;
    for (std::uint32_t tick = 5; tick < 4 * kWrap; tick += step) {
      const auto slot = read(unwrapper, tick);
      refused += slot ? 0 : 1;
      if (slot) REQUIRE(*slot == kWrap + tick);
    }
    CHECK(refused == (step <= 16 ? 0 : 1));
  }
}

TEST_CASE("a frame counter that reads 0 once costs at most 20 slots, wherever it happens") {
  for (std::uint32_t glitch = 31; glitch < kWrap; glitch += 3) {
    SlotUnwrapper unwrapper;
    int right = 0;
    for (std::uint32_t tick = glitch - 30; tick < glitch + 30; ++tick) {
      right += read(unwrapper, tick == glitch ? tick % 10 : tick) == kWrap + tick ? 1 : 0;
    }
    REQUIRE(right >= 40);
  }
}

TEST_CASE("a counter that starts anew is followed, and the numbers still rise") {
  SlotUnwrapper unwrapper;
  REQUIRE(read(unwrapper, 2000) == kWrap + 2000);
  CHECK(!read(unwrapper, 0));
  CHECK(read(unwrapper, 1) == 2 * kWrap + 1);
}

TEST_CASE("an outcome's slot is found on either side of a wrap") {
  SlotUnwrapper unwrapper(20);
  CHECK(!unwrapper.nearest(0, 0));
  const Slot now = unwrapper.advance(0, 2).value();
  CHECK(unwrapper.nearest(1023, 18) == now - 4);
  CHECK(unwrapper.nearest(1, 0) == now + 18);
  CHECK(!unwrapper.nearest(1024, 0));
  CHECK(!unwrapper.advance(0, 20));
}

}  // namespace
}  // namespace swim
