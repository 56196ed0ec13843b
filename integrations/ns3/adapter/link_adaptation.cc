// Forecasts each band's SINR, and picks the MCS that is expected to deliver the most samples.
//
// A *block* is a resource block, and a *band* is a run of them. A *level* is the linear SINR to the power kRoot. A
// block's *offset* is its level's relative difference from the device's mean level, and its *drift* is the change of
// that offset which its last trend predicts. A *yield* is the number of samples that a grant is expected to deliver.
#include "adapter/link_adaptation.h"

#include <ns3/lte-amc.h>
#include <ns3/lte-mi-error-model.h>
#include <ns3/lte-spectrum-value-helper.h>

#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>

namespace swim::lte {
namespace {

// Under Rayleigh fading, the linear SINR to this power is close to normally distributed.
constexpr double kRoot = 0.35;
constexpr int kHighestMcs = 28;
// The width of ns-3's error curves as a standard deviation. They go from 10% to 90% in about 1.1 dB.
constexpr double kCurveDeviationDb = 0.45;
// The weight of each sounded block in a device's mean level. It is small, so that the mean spans many fades.
constexpr double kMeanLevelStep = 0.004;
// The least weight of a pair of measurements in a regression. It is small, so that a regression spans many devices.
constexpr double kRegressionStep = 0.004;
// The pairs of measurements that a regression needs to outweigh its initial values.
constexpr uint64_t kEnoughPairs = 30;
// A ridge term, which keeps a regression solvable on a channel that never changes.
constexpr double kRidge = 1e-6;
// The width of a class of measurement ages. It is the time from a grant to its result.
constexpr uint64_t kSlotsPerLag = 7;
// Slots. A trend over a gap up to this long has its own regressions, since it says more than one between soundings.
constexpr uint64_t kRecentGap = 20;
// The share of the yield that is given up for a faster rate, which has room for samples that are not yet reported.
constexpr double kNegligibleLoss = 0.002;
// The widths that are tried, in blocks. LTE's uplink allows only products of 2, 3 and 5, and these are some of those.
constexpr std::array kWidths{1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 32, 40, 50, 64, 80, 100};
// The factor by which a wider band must raise the yield. A lost sample costs far more than a block, so it is near 1.
constexpr double kMinWideningGain = 1.00001;
// The search for a band ends after this many widths in a row without such a gain.
constexpr int kMaxWidthsWithoutGain = 2;
// No faster rate is tried once the success probability is below this.
constexpr double kMinSuccess = 0.01;
// A device that was never measured is assumed to be just good enough for one sample on this many blocks.
constexpr int kUnmeasuredWidth = 3;
// The logistic curve with this slope is closest to the normal distribution function.
constexpr double kLogisticSlope = 1.7;
// The range and the precision of the search for the SINR that a rate needs.
constexpr double kLowestDb = -20;
constexpr double kHighestDb = 40;
constexpr double kPrecisionDb = 0.05;

// The class of a measurement that is this many slots old.
size_t LagOf(uint64_t slots) { return std::min<uint64_t>(slots / kSlotsPerLag, LinkAdaptation::kLags - 1); }

double Level(double db) { return std::pow(10, kRoot * db / 10); }

// kCurveDeviationDb as a difference of levels, around this level.
double CurveDeviation(double level) { return level * (Level(kCurveDeviationDb) - 1); }

// The SINR at which half of the transmissions fail, by bisection of ns-3's error model on a flat channel. A real MAC
// would look it up in a table of error curves.
double NeededDb(int width, int mcs, int bytes) {
  ns3::SpectrumValue sinr(ns3::LteSpectrumValueHelper::GetSpectrumModel(18100, 100));
  std::vector<int> blocks(width);
  std::iota(blocks.begin(), blocks.end(), 0);
  double low = kLowestDb;
  double high = kHighestDb;
  while (high - low > kPrecisionDb) {
    const double middle = (low + high) / 2;
    sinr = std::pow(10, middle / 10);
    const double errors = ns3::LteMiErrorModel::GetTbDecodificationStats(sinr, blocks, bytes, mcs, {}).tbler;
    if (errors > 0.5) {
      low = middle;
    } else {
      high = middle;
    }
  }
  return high;
}

// The SINR of a flat channel with the same capacity as these blocks.
double EffectiveDb(const std::vector<double>& db) {
  double capacity = 0;
  for (const double value : db) capacity += std::log1p(std::pow(10, value / 10));
  return 10 * std::log10(std::expm1(capacity / static_cast<double>(db.size())));
}

}  // namespace

// Stores the SINRs of a band's blocks, and trains the regressions on how each block has changed since its last one.
void LinkAdaptation::Measure(uint16_t rnti, uint64_t slot, Band band, const std::vector<double>& sinr_db) {
  const auto [entry, is_new] = links_.try_emplace(rnti);
  Link& link = entry->second;
  if (is_new) {
    const auto first = sinr_db.begin() + band.start;
    const double db = std::accumulate(first, first + band.width, 0.0) / band.width + SpreadDb(band.width);
    link.mean_level = Level(db);
    link.blocks.assign(settings_.blocks, {db, link.mean_level});
  }
  for (int number = band.start; number < band.start + band.width; ++number) {
    Block& block = link.blocks[number];
    const double db = sinr_db[number] + SpreadDb(band.width);
    const double level = Level(db);
    if (const uint64_t gap = slot - block.slot; block.slot != 0 && gap > 0) {
      regressions_[block.trend_is_recent ? 1 : 0][LagOf(gap)].Learn(link.Offset(block.level), link.Drift(block, slot),
                                                                    link.Offset(level));
      block.trend = (level - block.level) / static_cast<double>(gap);
      block.trend_is_recent = gap <= kRecentGap;
    }
    // Only soundings count toward the mean. Grants go to the good blocks, so their measurements would bias it.
    if (band.width == settings_.blocks) link.mean_level += kMeanLevelStep * (level - link.mean_level);
    block.db = db;
    block.level = level;
    block.slot = slot;
  }
}

double LinkAdaptation::Margin(uint16_t rnti, Band band) {
  const auto first = links_.at(rnti).blocks.begin() + band.start;
  std::vector<double> db(band.width);
  std::transform(first, first + band.width, db.begin(),
                 [&](const Block& block) { return block.db - SpreadDb(band.width); });
  return EffectiveDb(db) - WholeRate(band.width).needed_db;
}

Choice LinkAdaptation::Choose(uint16_t rnti, uint64_t slot, Band band, const Buffer& buffer) {
  const auto link = links_.find(rnti);
  if (link == links_.end()) return {WholeRate(band.width), 0, band};
  return Choose(Predict(link->second, slot, band.width)[band.start], band, buffer, slot);
}

std::vector<Choice> LinkAdaptation::Choices(uint16_t rnti, uint64_t slot, const Buffer& buffer) {
  const auto link = links_.find(rnti);
  std::vector<Choice> choices;
  double best = 0;
  int widths_without_gain = 0;
  for (const int width : kWidths) {
    if (width > settings_.blocks || widths_without_gain == kMaxWidthsWithoutGain) break;
    // A device that was never measured is taken to be as good anywhere.
    const double level = WholeRate(std::min(kUnmeasuredWidth, settings_.blocks)).needed_level;
    const Forecast unknown{level, CurveDeviation(level)};
    const auto forecasts =
        link == links_.end() ? std::vector(settings_.blocks - width + 1, unknown) : Predict(link->second, slot, width);
    const double before = best;
    for (int start = 0; start + width <= settings_.blocks; ++start) {
      choices.push_back(Choose(forecasts[start], {start, width}, buffer, slot));
      best = std::max(best, choices.back().yield);
    }
    const bool keeps_widening = best > kMinWideningGain * before || best == 0;
    widths_without_gain = keeps_widening ? 0 : widths_without_gain + 1;
  }
  return choices;
}

double LinkAdaptation::BestMargin(uint16_t rnti, uint64_t slot) {
  double best = -std::numeric_limits<double>::infinity();
  for (const int width : kWidths) {
    if (width > settings_.blocks) break;
    const double before = best;
    for (const Forecast& each : Predict(links_.at(rnti), slot, width)) {
      best = std::max(best, each.Margin(WholeRate(width)));
    }
    // Once the slowest MCS carries a whole sample, a wider band that gained nothing ends the search.
    if (best == before && WholeRate(width).mcs == 0) break;
  }
  return best;
}

// The rate with the highest yield under this forecast. For a device that may have a queue, a faster rate also wins if
// its yield is only negligibly lower.
Choice LinkAdaptation::Choose(const Forecast& forecast, Band band, const Buffer& buffer, uint64_t slot) {
  Rate chosen = WholeRate(band.width);
  const double required_share = buffer.AlwaysHasOneSample() ? 1 : 1 - kNegligibleLoss;
  double best_yield = 0;
  for (const Rate& rate : Rates(band.width)) {
    const double success = forecast.SuccessProbability(rate);
    const double samples = Yield(rate, success, buffer, slot);
    if (samples > required_share * best_yield) chosen = rate;
    best_yield = std::max(best_yield, samples);
    if (success < kMinSuccess && best_yield > 0) break;
  }
  return {chosen, forecast.SuccessProbability(chosen), band, best_yield};
}

// The samples that a grant is expected to deliver.
double LinkAdaptation::Yield(const Rate& rate, double success, Buffer buffer, uint64_t slot) const {
  if (!buffer.AlwaysHasOneSample()) {
    const int room = rate.bytes / settings_.sample_bytes;
    return success * std::min<double>(room, buffer.Backlog(slot));
  }
  // Count the grants of this rate until one ends exactly with a sample. A grant that goes on into the next sample would
  // leave the rest of that one ageing in the buffer. All pieces must get through.
  for (int pieces = 1; pieces <= settings_.max_pieces; ++pieces) {
    buffer.Fill(rate.bytes);
    if (!buffer.InMidSample()) return std::pow(success, pieces) / pieces;
  }
  return 0;
}

const Rate& LinkAdaptation::WholeRate(int width) {
  const std::vector<Rate>& rates = Rates(width);
  return *std::find_if(rates.begin(), rates.end() - 1,
                       [&](const Rate& rate) { return rate.bytes >= settings_.sample_bytes; });
}

// A forecast for each position of a band of this width. Each block's level comes from its regression, and a band's
// level is that of a flat channel with the same capacity as its blocks.
std::vector<LinkAdaptation::Forecast> LinkAdaptation::Predict(const Link& link, uint64_t slot, int width) {
  // These are prefix sums over the blocks, so that a band's total is one difference.
  std::vector<double> capacity{0};
  std::vector<double> variance{0};
  const double mean_level = link.mean_level / Level(SpreadDb(width));
  for (const Block& block : link.blocks) {
    const Regression& regression = RegressionFor(block, slot);
    const double offset =
        regression.before_weight * link.Offset(block.level) + regression.drift_weight * link.Drift(block, slot);
    const double level = mean_level * std::max(1 + offset, 0.0);
    capacity.push_back(capacity.back() + std::log1p(std::pow(level, 1 / kRoot)));
    variance.push_back(variance.back() + regression.variance);
  }
  std::vector<Forecast> forecasts;
  for (int start = 0; start + width <= settings_.blocks; ++start) {
    const double level = std::pow(std::expm1((capacity[start + width] - capacity[start]) / width), kRoot);
    // Neighbouring blocks fade partly together, so a band's error falls more slowly than with independent ones.
    const double error = (variance[start + width] - variance[start]) / width / std::sqrt(width);
    forecasts.push_back({level, std::hypot(mean_level * std::sqrt(error), CurveDeviation(level))});
  }
  return forecasts;
}

double LinkAdaptation::Forecast::SuccessProbability(const Rate& rate) const {
  // A logistic curve replaces the normal one, because its longer tails suit deep fades.
  return 1 / (1 + std::exp(-kLogisticSlope * Margin(rate)));
}

// Adds one pair of measurements to the moving averages, and solves the 2 × 2 normal equations for the weights.
void LinkAdaptation::Regression::Learn(double before, double drift, double after) {
  ++pairs;
  const double step = std::max(kRegressionStep, 1.0 / static_cast<double>(pairs + kEnoughPairs));
  before_before += step * (before * before + kRidge - before_before);
  before_drift += step * (before * drift - before_drift);
  drift_drift += step * (drift * drift + kRidge - drift_drift);
  before_after += step * (before * after - before_after);
  drift_after += step * (drift * after - drift_after);
  after_after += step * (after * after + kRidge - after_after);

  const double determinant = before_before * drift_drift - before_drift * before_drift;
  before_weight = (before_after * drift_drift - drift_after * before_drift) / determinant;
  drift_weight = (drift_after * before_before - before_after * before_drift) / determinant;
  variance = after_after - before_weight * before_after - drift_weight * drift_after;
}

// The regression for the age that the block's measurement will have in `slot`. A forecast can reach further than any
// two measurements lie apart, and then uses the longest lag that has enough data.
const LinkAdaptation::Regression& LinkAdaptation::RegressionFor(const Block& block, uint64_t slot) const {
  const auto& by_lag = regressions_[block.trend_is_recent ? 1 : 0];
  size_t lag = LagOf(slot - block.slot);
  while (lag > 0 && by_lag[lag].pairs < kEnoughPairs) --lag;
  return by_lag[lag];
}

// The dB that each block loses when the device spreads its power over this many blocks.
double LinkAdaptation::SpreadDb(int width) const { return settings_.full_power ? 10 * std::log10(width) : 0; }

// The usable rates of a width, slowest first. They are computed at the first call.
const std::vector<Rate>& LinkAdaptation::Rates(int width) {
  std::vector<Rate>& rates = rates_[width];
  if (!rates.empty()) return rates;
  const auto tables = ns3::CreateObject<ns3::LteAmc>();
  for (int mcs = 0; mcs <= kHighestMcs; ++mcs) {
    const int bytes = tables->GetUlTbSizeFromMcs(mcs, width) / 8;
    if (bytes < kSmallestGrantBytes) continue;
    const double needed_db = NeededDb(width, mcs, bytes);
    rates.push_back({mcs, bytes, needed_db, Level(needed_db)});
  }
  return rates;
}

}  // namespace swim::lte
