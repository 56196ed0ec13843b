// The scenario's command line.
#pragma once

#include <ns3/command-line.h>

#include <cmath>
#include <set>
#include <sstream>
#include <stdexcept>
#include <string>
#include <vector>

namespace scenario {

// The link budget: 3GPP's macro cell path loss (TR 36.814), and ns-3's default noise figure.
constexpr double kDeviceDbm = 23;
constexpr double kLossAtKilometreDb = 128.1;
constexpr double kLossExponent = 3.76;
constexpr double kThermalNoiseDbmPerHz = -174;
constexpr double kThreeBlocksDbHz = 57.32;  // 540 kHz
constexpr double kNoiseFigureDb = 5;
constexpr double kNoiseOfThreeBlocksDbm = kThermalNoiseDbmPerHz + kThreeBlocksDbHz + kNoiseFigureDb;

struct Options {
  std::string scheduler = "ns3::SwimFfMacScheduler";
  uint32_t devices = 30;
  double min_snr = 0;
  double max_snr = 20;
  std::vector<double> distances;  // metres, one for each device
  uint16_t blocks = 15;
  bool fading = true;
  double doppler = 5;
  double period = 1;
  uint32_t payload = 8;
  uint32_t queue = 0;
  bool sample_ages = true;
  double warmup = 1;
  double seconds = 3;
  double interval = 0;
  uint32_t seed = 1;
};

inline void Require(bool holds, const std::string& rule) {
  if (!holds) throw std::invalid_argument(rule);
}

inline std::vector<double> ParseDistances(const std::string& text) {
  std::vector<double> distances;
  std::istringstream list(text + ",");
  for (std::string item; std::getline(list, item, ',');) {
    char* end = nullptr;
    distances.push_back(std::strtod(item.c_str(), &end));
    Require(*end == '\0' && distances.back() >= 1 && distances.back() <= 1e5,
            "--distances must list metres from 1 to 100000, not \"" + item + "\"");
  }
  return distances;
}

// The distances that give mean SNRs evenly spaced in dB, from the weakest device to the strongest.
inline std::vector<double> DistancesForSnrs(const Options& options) {
  std::vector<double> distances;
  for (uint32_t device = 0; device < options.devices; ++device) {
    const double snr =
        options.min_snr + (options.max_snr - options.min_snr) * device / std::max(options.devices - 1, 1U);
    const double loss = kDeviceDbm - kNoiseOfThreeBlocksDbm - snr;
    distances.push_back(1000 * std::pow(10, (loss - kLossAtKilometreDb) / (10 * kLossExponent)));
  }
  return distances;
}

inline Options ParseOptions(int argc, char** argv) {
  Options options;
  std::string distances;
  ns3::CommandLine line;
  line.Usage(
      "Simulates sensors in one LTE cell, and prints their Age of Information as lines of JSON.\n"
      "Set any ns-3 attribute as in --ns3::SwimFfMacScheduler::Policy=round-robin.");
  line.AddValue("scheduler", "The MAC scheduler's type; ns3::TunedRrFfMacScheduler is the baseline", options.scheduler);
  line.AddValue("devices", "How many sensors", options.devices);
  line.AddValue("minSnr", "The farthest device's mean SNR on a grant of three blocks, in dB", options.min_snr);
  line.AddValue("maxSnr", "The nearest device's", options.max_snr);
  line.AddValue("distances", "Each device's distance in metres, with commas; replaces the three above", distances);
  line.AddValue("blocks", "The uplink's resource blocks: 6, 15, 25, 50, 75 or 100", options.blocks);
  line.AddValue("fading", "ETU fading, or else a flat channel", options.fading);
  line.AddValue("doppler", "The fading's Doppler in Hz; 0 freezes it", options.doppler);
  line.AddValue("period", "The time between a device's samples, in ms", options.period);
  line.AddValue("payload", "A sample's bytes, without the 32 of its headers", options.payload);
  line.AddValue("queue", "The bytes that RLC may queue; 0 keeps only the latest sample", options.queue);
  line.AddValue("sampleAges", "Whether the application tells the scheduler when samples were generated",
                options.sample_ages);
  line.AddValue("warmup", "Seconds of traffic before the measurement", options.warmup);
  line.AddValue("seconds", "Seconds that are measured", options.seconds);
  line.AddValue("interval", "Also prints the mean age of each so many seconds", options.interval);
  line.AddValue("seed", "Picks the fading, the sampling phases and the errors", options.seed);
  line.Parse(argc, argv);

  if (!distances.empty()) {
    options.distances = ParseDistances(distances);
    options.devices = options.distances.size();
  }
  Require(options.devices >= 1 && options.devices <= 300, "a cell has 1 to 300 devices");
  if (distances.empty()) options.distances = DistancesForSnrs(options);
  ns3::TypeId type;
  Require(ns3::TypeId::LookupByNameFailSafe(options.scheduler, &type) &&
              type.IsChildOf(ns3::TypeId::LookupByName("ns3::FfMacScheduler")),
          "--scheduler must be a type of LTE MAC scheduler, such as ns3::PfFfMacScheduler");
  Require(std::set{6, 15, 25, 50, 75, 100}.count(options.blocks) == 1, "--blocks must be 6, 15, 25, 50, 75 or 100");
  Require(options.period >= 0.1, "--period must be at least 0.1 ms");
  Require(options.payload >= 8 && options.payload <= 1400, "--payload must be 8 to 1400 bytes");
  Require(options.seconds >= 0.001, "--seconds must be at least 0.001");
  Require(options.warmup >= 0 && options.doppler >= 0, "--warmup and --doppler cannot be negative");
  Require(options.interval == 0 || options.interval >= 0.001, "--interval must be 0, or at least 0.001");
  return options;
}

}  // namespace scenario
