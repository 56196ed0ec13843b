// Memory that is set aside once, so that a slot allocates none.
#pragma once

#include <cstddef>
#include <memory_resource>
#include <vector>

#include "swim/messages.h"

namespace swim {

// Lists start with room for this many entries. A larger cell's grow as it warms up. What is never used costs nothing.
inline constexpr std::size_t kUsualEntries = 8192;

// For sets and maps, whose nodes it uses again.
class Pool {
 public:
  Pool() { block_.deallocate(block_.allocate(1), 1); }  // makes it fetch its block now
  std::pmr::memory_resource* get() { return &pool_; }

 private:
  std::pmr::monotonic_buffer_resource block_{std::size_t{4} << 20U};
  std::pmr::unsynchronized_pool_resource pool_{&block_};
};

// A report whose lists keep their memory, `usable` too.
struct KeptReport : Report {
  KeptReport() {
    for (auto* list : {&leaves, &quality_source_ids, &empty_source_ids}) list->reserve(kUsualEntries);
    joins.reserve(kUsualEntries);
    outcomes.reserve(kUsualEntries);
    ages.reserve(kUsualEntries);
    quality.reserve(4 * kUsualEntries);
    spare_.reserve(kUsualEntries);
  }

  // Makes `usable` present or absent. Returns its list, or null.
  std::vector<Instance>* restrict(bool restricted) {
    if (restricted && !usable) usable = std::move(spare_);
    if (!restricted && usable) {
      spare_ = std::move(*usable);
      usable.reset();
    }
    return usable ? &*usable : nullptr;
  }

  // Takes the slot of `other`, and what holds for that slot alone.
  void ask_as(const Report& other) {
    slot = other.slot;
    empty_source_ids = other.empty_source_ids;
    max_grants = other.max_grants;
    if (auto* list = restrict(other.usable.has_value())) *list = *other.usable;
  }

 private:
  std::vector<Instance> spare_;
};

}  // namespace swim
