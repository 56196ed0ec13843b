// A greedy heuristic that gives bands of resource blocks to devices. Each device's *bid* lists its possible grants.
#include "adapter/placement.h"

#include <algorithm>
#include <array>

namespace swim::lte {
namespace {

// Each block has a price, which keeps the first grants from taking too many. The right price is not known, so these are
// all tried, as shares of the first bid's worth.
constexpr std::array kPrices{0.0002, 0.002, 0.01, 0.03, 0.1};
// Rounds in which each grant is chosen again. A third round changes next to nothing.
constexpr int kImprovementRounds = 2;

class Placement {
 public:
  Placement(const std::vector<Bid>& bids, const std::vector<Band>& taken)
      : chosen(bids.size()), bids_(bids), taken_(taken) {
    for (const Bid& bid : bids) {
      double best = 0;
      for (const Choice& choice : bid.choices) best = std::max(best, choice.yield);
      scales_.push_back(best > 0 ? bid.worth / best : 0);
    }
  }

  // Adds the best grant `max_grants` times. Then it replaces each grant in turn by the best one available: first at
  // half the price, and then at almost none, so that spare blocks are used.
  void Fill(int max_grants, double price) {
    std::fill(chosen.begin(), chosen.end(), nullptr);
    for (int count = 0; count < max_grants; ++count) AddBest(price);
    for (int round = 0; round < kImprovementRounds; ++round) {
      const double lower_price = round == 0 ? price / 2 : kPrices.front() * price;
      for (const Choice*& each : chosen) {
        if (each == nullptr) continue;
        each = nullptr;
        AddBest(lower_price);
      }
    }
  }

  [[nodiscard]] double Worth() const {
    double worth = 0;
    for (size_t i = 0; i < chosen.size(); ++i) worth += chosen[i] != nullptr ? scales_[i] * chosen[i]->yield : 0;
    return worth;
  }

  std::vector<const Choice*> chosen;

 private:
  [[nodiscard]] bool IsFree(Band band) const {
    return std::none_of(taken_.begin(), taken_.end(), [&](Band other) { return band.Overlaps(other); }) &&
           std::none_of(chosen.begin(), chosen.end(), [&](auto* other) { return other && band.Overlaps(other->band); });
  }

  // Grants the free band whose worth exceeds its price by the most, among the devices that have no grant yet.
  void AddBest(double price) {
    const Choice* best = nullptr;
    size_t winner = 0;
    double best_gain = 0;
    for (size_t i = 0; i < bids_.size(); ++i) {
      if (chosen[i] != nullptr) continue;
      for (const Choice& choice : bids_[i].choices) {
        const double gain = scales_[i] * choice.yield - price * choice.band.width;
        if ((best == nullptr || gain > best_gain) && choice.yield > 0 && IsFree(choice.band)) {
          best = &choice;
          winner = i;
          best_gain = gain;
        }
      }
    }
    if (best != nullptr) chosen[winner] = best;
  }

  const std::vector<Bid>& bids_;
  const std::vector<Band>& taken_;
  std::vector<double> scales_;  // each bid's worth for one unit of yield
};

}  // namespace

std::vector<const Choice*> Place(const std::vector<Bid>& bids, const std::vector<Band>& taken, int max_grants) {
  Placement placement(bids, taken);
  std::vector<const Choice*> best = placement.chosen;
  double worth = 0;
  for (const double share : kPrices) {
    placement.Fill(max_grants, bids.empty() ? 0 : share * bids.front().worth);
    if (placement.Worth() > worth) {
      worth = placement.Worth();
      best = placement.chosen;
    }
  }
  return best;
}

}  // namespace swim::lte
