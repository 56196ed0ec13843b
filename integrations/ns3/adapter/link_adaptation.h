// Picks the MCS of a grant, and says what each band would deliver.
//
// A *block* is a resource block, and a *band* a run of them. A device at full power spreads it over the blocks that it
// uses, so measurements are kept as what one block alone would get. From them this forecasts a band's SINR, with an
// error that it learns, and takes the MCS that is expected to deliver the most samples: several at once from a backlog,
// or a *piece* of one on a band that is too weak for a whole sample.
//
// Forecasts are of a *level*, a root of the linear SINR. In dB, deep fades would inflate the error of the good blocks.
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
  double needed_db = 0;     // the SINR at which half of the transmissions fail
  double needed_level = 0;  // the same as a level
};

// A possible grant: a band, and the best rate on it.
struct Choice {
  Rate rate;
  double success = 0;  // the probability that the transmission is decoded
  Band band{};
  double yield = 0;  // the samples that it is expected to deliver
};

class LinkAdaptation {
 public:
  struct Settings {
    int blocks = 0;
    int sample_bytes = 0;
    int max_pieces = 1;
    bool full_power = false;  // false under power control, which keeps a block's power the same at every width
  };

  static constexpr size_t kLags = 8;  // the classes of a measurement's age, which together span a sounding period

  explicit LinkAdaptation(const Settings& settings) : settings_(settings) {}

  // `sinr_db` has a value for each block of the cell; those of `band` were measured.
  void Measure(uint16_t rnti, uint64_t slot, Band band, const std::vector<double>& sinr_db);
  void Forget(uint16_t rnti) { links_.erase(rnti); }

  // By how many dB the last measurements of a band exceed what one sample needs. One scale thus serves all widths.
  [[nodiscard]] double Margin(uint16_t rnti, Band band);

  // The rate that is expected to deliver the most samples on this band in `slot`.
  [[nodiscard]] Choice Choose(uint16_t rnti, uint64_t slot, Band band, const Buffer& buffer);
  // The same choice for every position of every width, up to the width beyond which the yield no longer rises.
  [[nodiscard]] std::vector<Choice> Choices(uint16_t rnti, uint64_t slot, const Buffer& buffer);
  // By how many standard deviations the forecast for the best band in `slot` exceeds what one sample needs.
  [[nodiscard]] double BestMargin(uint16_t rnti, uint64_t slot);

 private:
  // What is known of one block of one device.
  struct Block {
    double db = 0;  // its last measurement
    double level = 0;
    uint64_t slot = 0;  // 0 until it is measured
    double trend = 0;   // the level's change in a slot, between the last two measurements
    bool trend_is_recent = false;
  };

  struct Link {
    std::vector<Block> blocks;
    double mean_level = 0;

    // Both are relative to the mean level. The offset is a level's difference from the mean, and the drift is how far
    // the trend would carry a block by `slot`.
    [[nodiscard]] double Offset(double level) const { return level / mean_level - 1; }
    [[nodiscard]] double Drift(const Block& block, uint64_t slot) const {
      return block.trend * static_cast<double>(slot - block.slot) / mean_level;
    }
  };

  // A least-squares regression through 0, shared by all devices. It predicts a block's offset (`after`) from an earlier
  // offset (`before`) and the drift since then.
  struct Regression {
    // Moving averages of the products of those three. The initial values trust a measurement to within about 1 dB.
    double before_before = 0.01;
    double before_drift = 0;
    double drift_drift = 0;
    double before_after = 0.01;
    double drift_after = 0;
    double after_after = 0.02;
    uint64_t pairs = 0;

    double before_weight = 1;
    double drift_weight = 0;
    double variance = 0.01;  // of the residual

    void Learn(double before, double drift, double after);
  };

  // A band's predicted level, and the standard deviation of its error.
  struct Forecast {
    double level = 0;
    double deviation = 0;

    [[nodiscard]] double Margin(const Rate& rate) const { return (level - rate.needed_level) / deviation; }
    [[nodiscard]] double SuccessProbability(const Rate& rate) const;
  };

  [[nodiscard]] std::vector<Forecast> Predict(const Link& link, uint64_t slot, int width);
  [[nodiscard]] Choice Choose(const Forecast& forecast, Band band, const Buffer& buffer, uint64_t slot);
  [[nodiscard]] double SpreadDb(int width) const;
  [[nodiscard]] const Regression& RegressionFor(const Block& block, uint64_t slot) const;
  [[nodiscard]] double Yield(const Rate& rate, double success, Buffer buffer, uint64_t slot) const;
  // The slowest rate that carries a whole sample, or the fastest if none does.
  const Rate& WholeRate(int width);
  // Slowest first.
  const std::vector<Rate>& Rates(int width);

  Settings settings_;
  std::map<uint16_t, Link> links_;
  std::map<int, std::vector<Rate>> rates_;
  std::array<std::array<Regression, kLags>, 2> regressions_{};  // by whether the trend is recent, and by lag
};

}  // namespace swim::lte
