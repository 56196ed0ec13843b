#include "adapter/placement.h"

#include <algorithm>
#include <array>
#include <utility>

namespace swim::lte {
namespace {

// The price of a block that keeps the first grants from taking too many is not known, so several are tried, as shares
// of the best bid.
constexpr std::array kPrices{0.0002, 0.002, 0.01, 0.03, 0.1};
constexpr int kRepairs = 2;  // rounds; a third changes next to nothing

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

  // The greedy way, and then each grant in turn is given up for the best that is left: at half the price,
  // and then at next to none, so that spare blocks are used.
  void Fill(int most, double price) {
    std::fill(chosen.begin(), chosen.end(), nullptr);
    for (int count = 0; count < most; ++count) AddBest(price);
    for (int round = 0; round < kRepairs; ++round) {
      for (const Choice*& each : chosen) {
        if (std::exchange(each, nullptr) != nullptr) AddBest(round == 0 ? price / 2 : kPrices.front() * price);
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

  void AddBest(double price) {
    const Choice* best = nullptr;
    size_t winner = 0;
    double most = 0;
    for (size_t i = 0; i < bids_.size(); ++i) {
      for (auto choice = bids_[i].choices.begin(); chosen[i] == nullptr && choice != bids_[i].choices.end(); ++choice) {
        const double gain = scales_[i] * choice->yield - price * choice->band.width;
        if ((best == nullptr || gain > most) && choice->yield > 0 && IsFree(choice->band)) {
          best = &*choice;
          winner = i;
          most = gain;
        }
      }
    }
    if (best != nullptr) chosen[winner] = best;
  }

  const std::vector<Bid>& bids_;
  const std::vector<Band>& taken_;
  std::vector<double> scales_;  // from a choice's yield to its worth
};

}  // namespace

std::vector<const Choice*> Place(const std::vector<Bid>& bids, const std::vector<Band>& taken, int most) {
  Placement placement(bids, taken);
  std::vector<const Choice*> best = placement.chosen;
  double worth = 0;
  for (const double share : kPrices) {
    placement.Fill(most, bids.empty() ? 0 : share * bids.front().worth);
    if (placement.Worth() > worth) {
      worth = placement.Worth();
      best = placement.chosen;
    }
  }
  return best;
}

}  // namespace swim::lte
