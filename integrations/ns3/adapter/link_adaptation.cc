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

constexpr int kHighestMcs = 28;
constexpr double kCurveDeviation = 0.45;  // dB: ns-3's error curves go from 10% to 90% in about 1.1 dB
constexpr double kUsualStep = 0.004;      // for each block measured: the usual SINR spans many fades
constexpr double kPersistenceStep = 0.004;
constexpr uint64_t kSlotsPerPersistence = 7;
constexpr double kNegligible = 0.002;  // a loss this small is worth room for samples that are not yet reported
// LTE's uplink has only widths that are products of 2, 3 and 5. These are some.
constexpr std::array kWidths{1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 32, 40, 50, 64, 80, 100};
constexpr double kWorthWidening = 1.00001;
constexpr double kCaution = 2;      // on the variance: the band that looks best was partly lucky, and fades are deep
constexpr double kHopeless = 0.01;  // a chance at which no faster rate is tried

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
    link.usual_db = std::accumulate(first, first + band.width, 0.0) / band.width + SpreadDb(band.width);
    link.db.assign(settings_.blocks, link.usual_db);
    link.slots.assign(settings_.blocks, 0);
  }
  for (int block = band.start; block < band.start + band.width; ++block) {
    const double db = sinr_db[block] + SpreadDb(band.width);
    if (link.slots[block] != 0 && link.slots[block] != slot) {
      PersistenceAfter(slot - link.slots[block]).Learn(link.db[block] - link.usual_db, db - link.usual_db);
    }
    // Only soundings count: the scheduler grants the good blocks.
    if (band.width == settings_.blocks) link.usual_db += kUsualStep * (db - link.usual_db);
    link.db[block] = db;
    link.slots[block] = slot;
  }
}

double LinkAdaptation::Margin(uint16_t rnti, Band band) {
  const auto first = links_.at(rnti).db.begin() + band.start;
  std::vector<double> db(first, first + band.width);
  for (double& value : db) value -= SpreadDb(band.width);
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
    const Forecast unknown{WholeRate(std::min(3, settings_.blocks)).needed_db, kCurveDeviation};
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
      best = std::max(best, (each.db - WholeRate(width).needed_db) / each.deviation);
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
    return rate.bytes < settings_.sample_bytes
               ? 0
               : chance * std::min(rate.bytes, buffer.Backlog(slot)) / settings_.sample_bytes;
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
  const double spread = SpreadDb(width);
  for (int block = 0; block < settings_.blocks; ++block) {
    const Persistence& persistence = PersistenceAfter(slot - link.slots[block]);
    const double db = link.usual_db + persistence.Slope() * (link.db[block] - link.usual_db) - spread;
    capacity.push_back(capacity.back() + std::log1p(std::pow(10, db / 10)));
    variance.push_back(variance.back() + persistence.Variance());
  }
  std::vector<Forecast> forecasts;
  for (int start = 0; start + width <= settings_.blocks; ++start) {
    const double db = 10 * std::log10(std::expm1((capacity[start + width] - capacity[start]) / width));
    // Neighbouring blocks fade partly together, so a band's error falls more slowly than with independent ones.
    const double error = (variance[start + width] - variance[start]) / width / std::sqrt(width);
    forecasts.push_back({db, std::sqrt(kCaution * error + kCurveDeviation * kCurveDeviation)});
  }
  return forecasts;
}

double LinkAdaptation::Forecast::Chance(const Rate& rate) const {
  // The logistic curve that is closest to the normal one. Its longer tails suit deep fades.
  return 1 / (1 + std::exp(-1.7 * (db - rate.needed_db) / deviation));
}

void LinkAdaptation::Persistence::Learn(double before, double after) {
  before_before += kPersistenceStep * (before * before + 1e-6 - before_before);  // never 0, even on a flat channel
  before_after += kPersistenceStep * (before * after - before_after);
  after_after += kPersistenceStep * (after * after - after_after);
}

LinkAdaptation::Persistence& LinkAdaptation::PersistenceAfter(uint64_t slots) {
  return persistence_[std::min<uint64_t>(slots / kSlotsPerPersistence, persistence_.size() - 1)];
}

double LinkAdaptation::SpreadDb(int width) const { return settings_.full_power ? 10 * std::log10(width) : 0; }

const std::vector<Rate>& LinkAdaptation::Rates(int width) {
  std::vector<Rate>& rates = rates_[width];
  if (!rates.empty()) return rates;
  const auto tables = ns3::CreateObject<ns3::LteAmc>();
  for (int mcs = 0; mcs <= kHighestMcs; ++mcs) {
    const int bytes = tables->GetUlTbSizeFromMcs(mcs, width) / 8;
    if (bytes >= kSmallestGrantBytes) rates.push_back({mcs, bytes, NeededDb(width, mcs, bytes)});
  }
  return rates;
}

}  // namespace swim::lte
