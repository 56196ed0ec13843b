// Picks the MCS of a grant. The scheduler says who sends where; this says how much.
//
// A *block* is a resource block, and a *band* a run of them. A device at full power spreads it over the blocks that it
// uses, so measurements are kept as what one block alone would get. From them it forecasts a band's SINR, with an
// error that it learns, and takes the MCS that is expected to deliver the most samples: several at once from a backlog,
// or a *piece* of one on a band that is too weak for a whole.
#pragma once

#include <array>
#include <cstdint>
#include <map>
#include <vector>

#include "adapter/buffer.h"

namespace swim::lte {

struct Band {
  int start = 0;
  int width = 0;

  [[nodiscard]] bool Overlaps(const Band& other) const {
    return start < other.start + other.width && other.start < start + width;
  }
};

// One MCS on one width.
struct Rate {
  int mcs = 0;
  int bytes = 0;
  double needed_db = 0;  // the SINR at which half of the transmissions fail
};

struct Choice {
  Rate rate;
  double chance = 0;  // that the transmission gets through
  Band band{};
  double yield = 0;  // the samples that it is expected to deliver
};

class LinkAdaptation {
 public:
  struct Settings {
    int blocks = 0;
    int sample_bytes = 0;
    int most_pieces = 1;
    bool full_power = false;  // false under power control, which keeps a block's power the same at every width
  };

  explicit LinkAdaptation(const Settings& settings) : settings_(settings) {}

  // `sinr_db` has a value for each block of the cell; those of `band` were measured.
  void Measure(uint16_t rnti, uint64_t slot, Band band, const std::vector<double>& sinr_db);
  void Forget(uint16_t rnti) { links_.erase(rnti); }

  // By how many dB the last measurements of a band exceed what one sample needs. One scale thus serves all widths.
  [[nodiscard]] double Margin(uint16_t rnti, Band band);

  [[nodiscard]] Choice Choose(uint16_t rnti, uint64_t slot, Band band, const Buffer& buffer);
  // The same for every band that is worth a look: each place of each width, until a wider one adds nothing.
  [[nodiscard]] std::vector<Choice> Choices(uint16_t rnti, uint64_t slot, const Buffer& buffer);
  // How sure one sample is to get through in `slot` on the best band, in deviations of the forecast.
  [[nodiscard]] double BestMargin(uint16_t rnti, uint64_t slot);

 private:
  struct Link {
    std::vector<double> db;       // each block's last measurement
    std::vector<uint64_t> slots;  // and when it was made
    double usual_db = 0;
  };

  // How a block's distance from the usual SINR follows from an earlier one: a regression through 0, over all devices.
  struct Persistence {
    // Running means of the products of the two distances. At first, a measurement holds to within 1 dB.
    double before_before = 10;
    double before_after = 10;
    double after_after = 11;

    void Learn(double before, double after);
    [[nodiscard]] double Slope() const { return before_after / before_before; }
    [[nodiscard]] double Variance() const { return after_after - Slope() * before_after; }
  };

  struct Forecast {
    double db = 0;
    double deviation = 0;

    [[nodiscard]] double Chance(const Rate& rate) const;
  };

  // For each place of a band of this width.
  [[nodiscard]] std::vector<Forecast> Predict(const Link& link, uint64_t slot, int width);
  [[nodiscard]] Choice Choose(const Forecast& forecast, Band band, const Buffer& buffer, uint64_t slot);
  [[nodiscard]] double SpreadDb(int width) const;
  Persistence& PersistenceAfter(uint64_t slots);
  [[nodiscard]] double Yield(const Rate& rate, double chance, Buffer buffer, uint64_t slot) const;
  // The slowest rate that carries a whole sample, or the fastest if none does.
  const Rate& WholeRate(int width);
  // Slowest first.
  const std::vector<Rate>& Rates(int width);

  Settings settings_;
  std::map<uint16_t, Link> links_;
  std::map<int, std::vector<Rate>> rates_;
  std::array<Persistence, 8> persistence_{};
};

}  // namespace swim::lte
