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

constexpr double kRoot = 0.35;  // of the SINR: under Rayleigh fading, such a level is close to normal
constexpr int kHighestMcs = 28;
constexpr double kCurveDeviationDb = 0.45;  // ns-3's error curves go from 10% to 90% in about 1.1 dB
constexpr double kUsualStep = 0.004;        // for each block measured: the usual SINR spans many fades
constexpr double kPersistenceStep = 0.004;  // for each pair of measurements: a regression spans many devices
constexpr uint64_t kEnoughPairs = 30;       // of measurements, for a regression to outweigh its first guess
constexpr double kRidge = 1e-6;             // keeps a regression solvable on a channel that never changes
constexpr uint64_t kSlotsPerLag = 7;        // from a grant to its result
constexpr uint64_t kRecentGap = 20;         // slots; a trend between grants says more than one between soundings
constexpr double kNegligible = 0.002;       // a loss this small is worth room for samples that are not yet reported
// LTE's uplink has only widths that are products of 2, 3 and 5. These are some.
constexpr std::array kWidths{1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 32, 40, 50, 64, 80, 100};
constexpr double kWorthWidening = 1.00001;  // a lost sample costs far more than a spare block, so small gains count
constexpr double kHopeless = 0.01;          // a chance at which no faster rate is tried

size_t LagOf(uint64_t slots) { return std::min<uint64_t>(slots / kSlotsPerLag, LinkAdaptation::kLags - 1); }

double Level(double db) { return std::pow(10, kRoot * db / 10); }

double CurveDeviation(double level) { return level * (Level(kCurveDeviationDb) - 1); }

// Stands for the table of error curves that a real MAC has: bisects ns-3's error model on a flat channel.
double NeededDb(int width, int mcs, int bytes) {
  ns3::SpectrumValue sinr(ns3::LteSpectrumValueHelper::GetSpectrumModel(18100, 100));
  std::vector<int> blocks(width);
  std::iota(blocks.begin(), blocks.end(), 0);
  double low = -20;
  double high = 40;
  while (high - low > 0.05) {
    const double middle = (low + high) / 2;
    sinr = std::pow(10, middle / 10);
    const double errors = ns3::LteMiErrorModel::GetTbDecodificationStats(sinr, blocks, bytes, mcs, {}).tbler;
    (errors > 0.5 ? low : high) = middle;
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

void LinkAdaptation::Measure(uint16_t rnti, uint64_t slot, Band band, const std::vector<double>& sinr_db) {
  const auto [entry, is_new] = links_.try_emplace(rnti);
  Link& link = entry->second;
  if (is_new) {
    const auto first = sinr_db.begin() + band.start;
    const double db = std::accumulate(first, first + band.width, 0.0) / band.width + SpreadDb(band.width);
    link.usual = Level(db);
    link.blocks.assign(settings_.blocks, {db, link.usual});
  }
  for (int number = band.start; number < band.start + band.width; ++number) {
    Block& block = link.blocks[number];
    const double db = sinr_db[number] + SpreadDb(band.width);
    const double level = Level(db);
    if (const uint64_t gap = slot - block.slot; block.slot != 0 && gap > 0) {
      persistence_[block.trend_is_recent ? 1 : 0][LagOf(gap)].Learn(link.Distance(block.level), link.Drift(block, slot),
                                                                    link.Distance(level));
      block.trend = (level - block.level) / static_cast<double>(gap);
      block.trend_is_recent = gap <= kRecentGap;
    }
    // Only soundings count: the scheduler grants the good blocks.
    if (band.width == settings_.blocks) link.usual += kUsualStep * (level - link.usual);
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
  int in_vain = 0;
  for (const int width : kWidths) {
    if (width > settings_.blocks || in_vain == 2) break;
    // A device that was never measured is taken to be as good anywhere.
    const double level = WholeRate(std::min(3, settings_.blocks)).needed_level;
    const Forecast unknown{level, CurveDeviation(level)};
    const auto forecasts =
        link == links_.end() ? std::vector(settings_.blocks - width + 1, unknown) : Predict(link->second, slot, width);
    const double before = best;
    for (int start = 0; start + width <= settings_.blocks; ++start) {
      best = std::max(best, choices.emplace_back(Choose(forecasts[start], {start, width}, buffer, slot)).yield);
    }
    in_vain = best > kWorthWidening * before || best == 0 ? 0 : in_vain + 1;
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
    if (best == before && WholeRate(width).mcs == 0) break;
  }
  return best;
}

Choice LinkAdaptation::Choose(const Forecast& forecast, Band band, const Buffer& buffer, uint64_t slot) {
  Rate chosen = WholeRate(band.width);
  double most = 0;
  for (const Rate& rate : Rates(band.width)) {
    const double chance = forecast.Chance(rate);
    const double samples = Yield(rate, chance, buffer, slot);
    if (samples > (buffer.AlwaysHasOneSample() ? 1 : 1 - kNegligible) * most) chosen = rate;
    most = std::max(most, samples);
    if (chance < kHopeless && most > 0) break;
  }
  return {chosen, forecast.Chance(chosen), band, most};
}

// The samples that a grant is expected to deliver.
double LinkAdaptation::Yield(const Rate& rate, double chance, Buffer buffer, uint64_t slot) const {
  if (!buffer.AlwaysHasOneSample()) {
    const int room = rate.bytes / settings_.sample_bytes;
    return chance * std::min<double>(room, buffer.Backlog(slot));
  }
  // Count the grants until one ends with a sample. Any other would begin the next, which then ages in the buffer.
  for (int pieces = 1; pieces <= settings_.most_pieces; ++pieces) {
    buffer.Fill(rate.bytes);
    if (!buffer.InMidSample()) return std::pow(chance, pieces) / pieces;
  }
  return 0;
}

const Rate& LinkAdaptation::WholeRate(int width) {
  const std::vector<Rate>& rates = Rates(width);
  return *std::find_if(rates.begin(), rates.end() - 1,
                       [&](const Rate& rate) { return rate.bytes >= settings_.sample_bytes; });
}

std::vector<LinkAdaptation::Forecast> LinkAdaptation::Predict(const Link& link, uint64_t slot, int width) {
  // Sums over the blocks before each one.
  std::vector<double> capacity{0};
  std::vector<double> variance{0};
  const double usual = link.usual / Level(SpreadDb(width));
  for (const Block& block : link.blocks) {
    const Persistence& persistence = PersistenceOf(block, slot);
    const double distance =
        persistence.before_weight * link.Distance(block.level) + persistence.drift_weight * link.Drift(block, slot);
    const double level = usual * std::max(1 + distance, 0.0);
    capacity.push_back(capacity.back() + std::log1p(std::pow(level, 1 / kRoot)));
    variance.push_back(variance.back() + persistence.variance);
  }
  std::vector<Forecast> forecasts;
  for (int start = 0; start + width <= settings_.blocks; ++start) {
    const double level = std::pow(std::expm1((capacity[start + width] - capacity[start]) / width), kRoot);
    // Neighbouring blocks fade partly together, so a band's error falls more slowly than with independent ones.
    const double error = (variance[start + width] - variance[start]) / width / std::sqrt(width);
    forecasts.push_back({level, std::hypot(usual * std::sqrt(error), CurveDeviation(level))});
  }
  return forecasts;
}

double LinkAdaptation::Forecast::Chance(const Rate& rate) const {
  // The logistic curve that is closest to the normal one. Its longer tails suit deep fades.
  return 1 / (1 + std::exp(-1.7 * Margin(rate)));
}

void LinkAdaptation::Persistence::Learn(double before, double drift, double after) {
  const double step = std::max(kPersistenceStep, 1.0 / static_cast<double>(++pairs + kEnoughPairs));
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

// A forecast reaches further than any two measurements lie apart. It then takes the longest lag that is known.
const LinkAdaptation::Persistence& LinkAdaptation::PersistenceOf(const Block& block, uint64_t slot) const {
  const auto& by_lag = persistence_[block.trend_is_recent ? 1 : 0];
  size_t lag = LagOf(slot - block.slot);
  while (lag > 0 && by_lag[lag].pairs < kEnoughPairs) --lag;
  return by_lag[lag];
}

double LinkAdaptation::SpreadDb(int width) const { return settings_.full_power ? 10 * std::log10(width) : 0; }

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
