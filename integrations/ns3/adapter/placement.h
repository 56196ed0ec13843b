// Sizes and places a subframe's grants. The scheduler says what each device is worth; this says who gets which blocks.
#pragma once

#include <vector>

#include "adapter/link_adaptation.h"

namespace swim::lte {

// One device's possible grants.
struct Bid {
  double worth = 0;  // the worth of its best choice; the others are worth less in proportion to their yields
  std::vector<Choice> choices;
};

// Returns each bid's granted choice, or null. At most `max_grants` bids get one, on disjoint bands that are not
// `taken`. A greedy heuristic seeks the greatest total worth.
std::vector<const Choice*> Place(const std::vector<Bid>& bids, const std::vector<Band>& taken, int max_grants);

}  // namespace swim::lte
