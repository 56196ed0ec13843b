// Sizes and places a subframe's grants. The scheduler says what each device is worth; this says who gets which blocks.
#pragma once

#include <vector>

#include "adapter/link_adaptation.h"

namespace swim::lte {

struct Bid {
  double worth = 0;  // of the best of its choices
  std::vector<Choice> choices;
};

// For each bid its choice, or null. At most `most` get one, on blocks that are not `taken`, for the greatest worth in
// all.
std::vector<const Choice*> Place(const std::vector<Bid>& bids, const std::vector<Band>& taken, int most);

}  // namespace swim::lte
