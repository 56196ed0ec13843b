// Sensors in one LTE cell send samples to an application on the core network's gateway, which measures their age.
#include <ns3/component-carrier-enb.h>
#include <ns3/lte-enb-mac.h>
#include <ns3/lte-enb-net-device.h>
#include <ns3/lte-enb-rrc.h>
#include <ns3/rng-seed-manager.h>

#include <iostream>
#include <memory>
#include <numeric>

#include "adapter/swim_ff_mac_scheduler.h"
#include "scenario/age_meter.h"
#include "scenario/network.h"
#include "scenario/sensor.h"

namespace scenario {
namespace {

// The time that the last device is given to finish attaching.
constexpr double kLastAttachSeconds = 0.05;
// A rest of the run shorter than this is only the rounding error of the intervals' sum.
constexpr double kRoundingSeconds = 1e-6;

double NowMs() { return ns3::Simulator::Now().GetSeconds() * 1000; }

void RunFor(double seconds) {
  ns3::Simulator::Stop(ns3::Seconds(seconds));
  ns3::Simulator::Run();
}

double Mean(const std::vector<double>& values) {
  return std::accumulate(values.begin(), values.end(), 0.0) / static_cast<double>(values.size());
}

std::string JsonList(const std::vector<double>& values) {
  std::ostringstream text;
  for (size_t i = 0; i < values.size(); ++i) text << (i > 0 ? ", " : "") << values[i];
  return "[" + text.str() + "]";
}

class Experiment {
 public:
  explicit Experiment(const Options& options) : options_(options), network_(BuildNetwork(options)) {
    const auto carrier = ns3::DynamicCast<ns3::ComponentCarrierEnb>(Station()->GetCcMap().at(0));
    adapter_ = ns3::DynamicCast<ns3::SwimFfMacScheduler>(carrier->GetFfMacScheduler());
    carrier->GetMac()->TraceConnectWithoutContext("UlScheduling", ns3::MakeCallback(&Experiment::CountGrant, this));
  }

  void Run() {
    AwaitBearers();
    StartTraffic();
    RunFor(options_.warmup);
    meter_->TakeMeans(NowMs());

    std::vector<double> ages(options_.devices);
    const double step = options_.interval > 0 ? options_.interval : options_.seconds;
    for (double done = 0; done < options_.seconds - kRoundingSeconds;) {
      const double length = std::min(step, options_.seconds - done);
      RunFor(length);
      done += length;
      const std::vector<double> means = meter_->TakeMeans(NowMs());
      for (size_t i = 0; i < ages.size(); ++i) ages[i] += means[i] * length / options_.seconds;
      if (options_.interval > 0) std::cout << "{\"until\": " << done << ", " << Figures(means) << "}" << std::endl;
    }
    PrintResult(ages);
  }

 private:
  [[nodiscard]] ns3::Ptr<ns3::LteEnbNetDevice> Station() const {
    return ns3::DynamicCast<ns3::LteEnbNetDevice>(network_.station);
  }

  [[nodiscard]] ns3::Ptr<ns3::LteUeNetDevice> Device(uint32_t index) const {
    return ns3::DynamicCast<ns3::LteUeNetDevice>(network_.devices.Get(index));
  }

  void AwaitBearers() const {
    RunFor(kAttachSeconds * options_.devices + kLastAttachSeconds);
    for (uint32_t i = 0; i < options_.devices; ++i) {
      if (!BearerOf(*Device(i))) throw std::runtime_error("device " + std::to_string(i) + " could not attach");
    }
    // Nobody needs system information any more, and sending it slows the run.
    Station()->GetRrc()->SetAttribute("SystemInformationPeriodicity", ns3::TimeValue(ns3::Hours(1)));
  }

  void StartTraffic() {
    meter_.emplace(options_.devices, NowMs());
    const auto phases = ns3::CreateObject<ns3::UniformRandomVariable>();
    phases->SetStream(1);
    const ns3::Time period = ns3::Seconds(options_.period / 1000);
    for (uint32_t i = 0; i < options_.devices; ++i) {
      const auto [socket, sink] = ConnectToGateway(*network_.core, Device(i)->GetNode(), i);
      sink->SetRecvCallback(ns3::MakeCallback(&Experiment::Receive, this).Bind(i));
      sensors_.push_back(options_.queue > 0
                             ? std::make_unique<Sensor>(socket, period, options_.payload)
                             : std::make_unique<LatestSampleSensor>(socket, period, options_.payload, *Device(i)));
      ns3::Simulator::Schedule(period * phases->GetValue(), &Sensor::Run, sensors_.back().get());
    }
  }

  void Receive(uint32_t device, ns3::Ptr<ns3::Socket> sink) {
    while (const auto packet = sink->Recv()) {
      const ns3::Time generation_time = GenerationTime(*packet);
      meter_->Receive(device, generation_time.GetSeconds() * 1000, NowMs());
      if (adapter_ && options_.sample_ages)
        adapter_->NotifySample(Device(device)->GetRrc()->GetRnti(), generation_time);
    }
  }

  void CountGrant(uint32_t /*frame*/, uint32_t /*subframe*/, uint16_t /*rnti*/, uint8_t /*mcs*/, uint16_t /*bytes*/,
                  uint8_t /*carrier*/) {
    if (last_grant_ != ns3::Simulator::Now()) grants_ = 0;
    last_grant_ = ns3::Simulator::Now();
    ++grants_;
    most_grants_ = std::max(most_grants_, grants_);
  }

  [[nodiscard]] std::string Figures(const std::vector<double>& ages) const {
    std::ostringstream text;
    text << "\"mean_age_ms\": " << Mean(ages);
    if (adapter_) text << ", \"stand_in_subframes\": " << adapter_->GetStandInSubframes();
    return text.str();
  }

  void PrintResult(const std::vector<double>& ages) const {
    std::cout << "{" << Figures(ages) << ", \"device_ages_ms\": " << JsonList(ages)
              << ", \"most_grants\": " << most_grants_;
    if (adapter_) {
      std::vector<double> widths;
      std::vector<double> costs;
      for (const auto& band : adapter_->GetDualCosts()) {
        widths.push_back(band.width);
        costs.push_back(band.dual_cost);
      }
      std::cout << ", \"widths\": " << JsonList(widths) << ", \"dual_costs\": " << JsonList(costs);
    }
    std::cout << "}" << std::endl;
  }

  Options options_;
  Network network_;
  ns3::Ptr<ns3::SwimFfMacScheduler> adapter_;  // null under another scheduler
  std::optional<AgeMeter> meter_;
  std::vector<std::unique_ptr<Sensor>> sensors_;
  ns3::Time last_grant_;
  int grants_ = 0;  // the grants so far in the subframe of `last_grant_`
  int most_grants_ = 0;
};

}  // namespace
}  // namespace scenario

int main(int argc, char** argv) {
  try {
    scenario::SetDefaults();
    const scenario::Options options = scenario::ParseOptions(argc, argv);
    ns3::RngSeedManager::SetRun(options.seed);
    ns3::Config::SetDefault("ns3::SwimFfMacScheduler::SampleBytes",
                            ns3::UintegerValue(options.payload + scenario::kHeaderBytes + scenario::kRlcHeaderBytes));
    scenario::Experiment experiment(options);
    experiment.Run();
    ns3::Simulator::Destroy();
    return 0;
  } catch (const std::exception& error) {
    std::cerr << "error: " << error.what() << "\n";
    return 2;
  }
}
