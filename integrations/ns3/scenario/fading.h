// Rayleigh fading in time and frequency. ns-3's own model replays trace files, which Debian does not ship.
#pragma once

#include <ns3/random-variable-stream.h>
#include <ns3/simulator.h>
#include <ns3/spectrum-propagation-loss-model.h>
#include <ns3/spectrum-signal-parameters.h>

#include <array>
#include <cmath>
#include <complex>
#include <map>
#include <numeric>
#include <vector>

namespace scenario {

// The Extended Typical Urban profile of 3GPP TS 36.104, annex B.2: nine taps, each a sum of waves from random
// directions (Clarke's model). A Doppler of 0 freezes it: each device keeps its own good and bad blocks.
class EtuFading : public ns3::SpectrumPropagationLossModel {
 public:
  explicit EtuFading(double doppler_hz) : doppler_hz_(doppler_hz) {
    // A stream of its own, so that every scheduler meets the same channel.
    uniform_->SetStream(0);
  }

  void AddDevice(const ns3::Ptr<const ns3::MobilityModel>& device) {
    for (auto& tap : waves_[device]) {
      for (Wave& wave : tap) {
        wave.radians_per_second = kTwoPi * doppler_hz_ * std::cos(uniform_->GetValue(0, kTwoPi));
        wave.phase = uniform_->GetValue(0, kTwoPi);
      }
    }
  }

 private:
  static constexpr double kTwoPi = 2 * M_PI;
  static constexpr size_t kTaps = 9;
  static constexpr size_t kWaves = 8;
  static constexpr std::array<double, kTaps> kDelaysNs{0, 50, 120, 200, 230, 500, 1600, 2300, 5000};
  static constexpr std::array<double, kTaps> kPowersDb{-1, -1, -1, 0, 0, 0, -3, -5, -7};

  struct Wave {
    double radians_per_second = 0;
    double phase = 0;
  };
  using Taps = std::array<std::complex<double>, kTaps>;

  // For each block, the amplitude and phase with which each tap arrives. The mean power gain is 1.
  static std::vector<Taps> Responses(const ns3::SpectrumValue& band) {
    double total = 0;
    for (const double power : kPowersDb) total += std::pow(10, power / 10) * kWaves;
    std::vector<Taps> responses;
    for (auto block = band.ConstBandsBegin(); block != band.ConstBandsEnd(); ++block) {
      Taps& taps = responses.emplace_back();
      for (size_t tap = 0; tap < kTaps; ++tap) {
        const double amplitude = std::sqrt(std::pow(10, kPowersDb[tap] / 10) / total);
        taps[tap] = std::polar(amplitude, -kTwoPi * block->fc * kDelaysNs[tap] * 1e-9);
      }
    }
    return responses;
  }

  ns3::Ptr<ns3::SpectrumValue> DoCalcRxPowerSpectralDensity(
      ns3::Ptr<const ns3::SpectrumSignalParameters> signal, ns3::Ptr<const ns3::MobilityModel> sender,
      ns3::Ptr<const ns3::MobilityModel> /*receiver*/) const override {
    auto received = signal->psd->Copy();
    if (Sum(*received) == 0) return received;  // control messages travel on a signal without power
    if (responses_.empty()) responses_ = Responses(*received);

    const double now = ns3::Simulator::Now().GetSeconds();
    const auto& waves = waves_.at(sender);
    Taps taps{};
    for (size_t tap = 0; tap < kTaps; ++tap) {
      for (const Wave& wave : waves[tap]) taps[tap] += std::polar(1.0, wave.radians_per_second * now + wave.phase);
    }
    for (size_t block = 0; block < responses_.size(); ++block) {
      (*received)[block] *=
          std::norm(std::inner_product(taps.begin(), taps.end(), responses_[block].begin(), std::complex<double>()));
    }
    return received;
  }

  // From ns-3 3.41 on this overrides; before, there is nothing to override.
  int64_t DoAssignStreams(int64_t /*stream*/) { return 0; }  // NOLINT

  double doppler_hz_;
  ns3::Ptr<ns3::UniformRandomVariable> uniform_ = ns3::CreateObject<ns3::UniformRandomVariable>();
  std::map<ns3::Ptr<const ns3::MobilityModel>, std::array<std::array<Wave, kWaves>, kTaps>> waves_;
  mutable std::vector<Taps> responses_;
};

}  // namespace scenario
