// The adapter in a program that knows it only by name, with ns-3's default settings: 25 blocks and power control, and
// here RRC messages over the air. Three devices attach to one cell, and after a second one is handed to another.
// Prints the packets that arrived from each device before and after.
#include <ns3/command-line.h>

#include <iostream>
#include <memory>
#include <vector>

#include "scenario/network.h"
#include "scenario/sensor.h"

int main(int argc, char** argv) {
  ns3::CommandLine().Parse(argc, argv);
  const auto lte = ns3::CreateObject<ns3::LteHelper>();
  const auto core = ns3::CreateObject<ns3::PointToPointEpcHelper>();
  lte->SetAttribute("UseIdealRrc", ns3::BooleanValue(false));
  lte->SetEpcHelper(core);
  lte->SetSchedulerType("ns3::SwimFfMacScheduler");

  const ns3::NodeContainer towers(scenario::NodeAt(0), scenario::NodeAt(1000));
  const ns3::NodeContainer nodes(scenario::NodeAt(500), scenario::NodeAt(100), scenario::NodeAt(200));
  const ns3::NetDeviceContainer stations = lte->InstallEnbDevice(towers);
  const ns3::NetDeviceContainer devices = scenario::AttachDevices(*lte, *core, nodes, stations.Get(0));
  lte->AddX2Interface(towers);
  lte->HandoverRequest(ns3::Seconds(1), devices.Get(0), stations.Get(0), stations.Get(1));

  std::vector<ns3::Ptr<ns3::Socket>> sinks;
  std::vector<std::unique_ptr<scenario::Sensor>> sensors;
  for (uint32_t i = 0; i < nodes.GetN(); ++i) {
    const auto [sender, sink] = scenario::ConnectToGateway(*core, nodes.Get(i), i);
    sinks.push_back(sink);
    sensors.push_back(std::make_unique<scenario::Sensor>(sender, ns3::MilliSeconds(10), 8));
    ns3::Simulator::Schedule(ns3::Seconds(0.3), &scenario::Sensor::Run, sensors.back().get());
  }
  for (int second = 0; second < 2; ++second) {
    ns3::Simulator::Stop(ns3::Seconds(1));
    ns3::Simulator::Run();
    for (const auto& sink : sinks) {
      int packets = 0;
      while (sink->Recv()) ++packets;
      std::cout << packets << " ";
    }
    std::cout << "\n";
  }
  ns3::Simulator::Destroy();
}
