// Containers whose memory is allocated once and then reused, so that the work of a slot allocates nothing.
#pragma once

#include <cstddef>
#include <memory_resource>
#include <vector>

#include "swim/messages.h"

namespace swim {

// The entries for which a list reserves room at first. A larger cell's lists grow during its first slots. The value can
// be generous, because Linux gives no physical memory to pages that are never touched.
inline constexpr std::size_t kReservedEntries = 8192;
// The same for a list of measurements, which has a value for each channel type of each source.
inline constexpr std::size_t kReservedMeasurements = 4 * kReservedEntries;

// A memory resource for sets, maps and deques, which reuses the nodes that they free.
class NodePool {
 public:
  // The buffer resource fetches its block at its first allocation, so one is made here and not during a slot.
  NodePool() { block_.deallocate(block_.allocate(1), 1); }
  std::pmr::memory_resource* get() { return &pool_; }

 private:
  // The size of the first block. Further blocks come from the heap once it is used up.
  static constexpr std::size_t kFirstBlockBytes = std::size_t{4} << 20U;

  std::pmr::monotonic_buffer_resource block_{kFirstBlockBytes};
  std::pmr::unsynchronized_pool_resource pool_{&block_};
};

// A report whose lists are reserved ahead. Its optional list `usable` also keeps its memory while it is absent.
struct ReusableReport : Report {
  ReusableReport() {
    for (auto* list : {&leaves, &quality_source_ids, &empty_source_ids}) list->reserve(kReservedEntries);
    joins.reserve(kReservedEntries);
    outcomes.reserve(kReservedEntries);
    ages.reserve(kReservedEntries);
    quality.reserve(kReservedMeasurements);
    spare_usable_.reserve(kReservedEntries);
  }

  // Makes `usable` present or absent without allocating. Returns its list, which the caller must fill, or else null.
  std::vector<Instance>* set_usable_present(bool present) {
    if (present && !usable) usable = std::move(spare_usable_);
    if (!present && usable) {
      spare_usable_ = std::move(*usable);
      usable.reset();
    }
    return usable ? &*usable : nullptr;
  }

  // Copies another report's slot number and its slot constraints: the fields that limit the grants of that slot alone.
  void copy_slot_constraints(const Report& other) {
    slot = other.slot;
    empty_source_ids = other.empty_source_ids;
    max_grants = other.max_grants;
    if (auto* list = set_usable_present(other.usable.has_value())) *list = *other.usable;
  }

 private:
  std::vector<Instance> spare_usable_;  // holds the memory of `usable` while that is absent
};

}  // namespace swim
