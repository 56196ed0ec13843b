// The simulated network: one base station, its devices, and ns-3's core network.
#pragma once

#include <ns3/boolean.h>
#include <ns3/config.h>
#include <ns3/constant-position-mobility-model.h>
#include <ns3/double.h>
#include <ns3/inet-socket-address.h>
#include <ns3/internet-stack-helper.h>
#include <ns3/ipv4-static-routing-helper.h>
#include <ns3/lte-helper.h>
#include <ns3/point-to-point-epc-helper.h>
#include <ns3/spectrum-channel.h>
#include <ns3/string.h>
#include <ns3/udp-socket-factory.h>
#include <ns3/uinteger.h>

#include "scenario/fading.h"
#include "scenario/options.h"

namespace scenario {

// Devices attach one by one: when many try at once, their failed tries use up the soundings, and ns-3 aborts.
constexpr double kAttachSeconds = 0.005;
// The UDP port of device 0. The other devices' ports follow it.
constexpr uint32_t kFirstPort = 10000;

// The settings that every scheduler gets. Call it first, so that the command line can overrule them.
inline void SetDefaults() {
  using ns3::Config::SetDefault;
  // Full power is best in a lone cell. RLC would hold every later sample back for 100 ms after a loss.
  SetDefault("ns3::LteUePhy::EnableUplinkPowerControl", ns3::BooleanValue(false));
  SetDefault("ns3::LteUePhy::TxPower", ns3::DoubleValue(kDeviceDbm));
  SetDefault("ns3::LteRlcUm::ReorderingTimer", ns3::TimeValue(ns3::Seconds(0)));
  SetDefault("ns3::LteEnbRrc::EpsBearerToRlcMapping", ns3::StringValue("RlcUmAlways"));
  // A device waits for system information before it attaches.
  SetDefault("ns3::LteEnbRrc::SystemInformationPeriodicity", ns3::TimeValue(ns3::Seconds(kAttachSeconds)));

  // The downlink carries only grants, and loses none. Its reports would take most of a run's time.
  SetDefault("ns3::LteEnbNetDevice::DlBandwidth", ns3::UintegerValue(6));
  SetDefault("ns3::LteEnbPhy::TxPower", ns3::DoubleValue(46));
  SetDefault("ns3::LteSpectrumPhy::CtrlErrorModelEnabled", ns3::BooleanValue(false));
  SetDefault("ns3::LteUePhy::DownlinkCqiPeriodicity", ns3::TimeValue(ns3::Hours(1)));
  SetDefault("ns3::LteUePhy::RsrpSinrSamplePeriod", ns3::UintegerValue(UINT16_MAX));
  SetDefault("ns3::LteUePhy::EnableRlfDetection", ns3::BooleanValue(false));
  SetDefault("ns3::LteHelper::UsePdschForCqiGeneration", ns3::BooleanValue(false));
}

struct Network {
  ns3::Ptr<ns3::LteHelper> lte;
  ns3::Ptr<ns3::PointToPointEpcHelper> core;
  ns3::Ptr<ns3::NetDevice> station;
  ns3::NetDeviceContainer devices;
};

inline ns3::Ptr<ns3::Node> NodeAt(double metres) {
  const auto place = ns3::CreateObject<ns3::ConstantPositionMobilityModel>();
  place->SetPosition({metres, 0, 0});
  auto node = ns3::CreateObject<ns3::Node>();
  node->AggregateObject(place);
  return node;
}

inline ns3::NetDeviceContainer AttachDevices(ns3::LteHelper& lte, ns3::EpcHelper& core, const ns3::NodeContainer& nodes,
                                             const ns3::Ptr<ns3::NetDevice>& station) {
  ns3::NetDeviceContainer devices = lte.InstallUeDevice(nodes);
  ns3::InternetStackHelper().Install(nodes);
  core.AssignUeIpv4Address(devices);
  for (uint32_t i = 0; i < nodes.GetN(); ++i) {
    ns3::Ipv4StaticRoutingHelper()
        .GetStaticRouting(nodes.Get(i)->GetObject<ns3::Ipv4>())
        ->SetDefaultRoute(core.GetUeDefaultGatewayAddress(), 1);
    ns3::Simulator::Schedule(ns3::Seconds(kAttachSeconds * i),
                             [&lte, station, device = devices.Get(i)] { lte.Attach(device, station); });
  }
  return devices;
}

struct Connection {
  ns3::Ptr<ns3::Socket> sender;
  ns3::Ptr<ns3::Socket> sink;
};

// UDP from a device to the core network's gateway, where each device has a port of its own.
inline Connection ConnectToGateway(ns3::EpcHelper& core, const ns3::Ptr<ns3::Node>& device, uint32_t number) {
  const ns3::InetSocketAddress address(core.GetUeDefaultGatewayAddress(), kFirstPort + number);
  const ns3::TypeId udp = ns3::UdpSocketFactory::GetTypeId();
  Connection connection{ns3::Socket::CreateSocket(device, udp), ns3::Socket::CreateSocket(core.GetPgwNode(), udp)};
  connection.sink->Bind(address);
  connection.sender->Connect(address);
  return connection;
}

inline Network BuildNetwork(const Options& options) {
  // The shortest period of soundings that has a subframe for each device.
  uint32_t sounding_period = 5;
  while (sounding_period <= options.devices) sounding_period *= 2;
  ns3::Config::SetDefault("ns3::LteEnbRrc::SrsPeriodicity", ns3::UintegerValue(sounding_period));
  if (options.queue > 0) ns3::Config::SetDefault("ns3::LteRlcUm::MaxTxBufferSize", ns3::UintegerValue(options.queue));

  const auto lte = ns3::CreateObject<ns3::LteHelper>();
  const auto core = ns3::CreateObject<ns3::PointToPointEpcHelper>();
  lte->SetEpcHelper(core);
  lte->SetSchedulerType(options.scheduler);
  lte->SetEnbDeviceAttribute("UlBandwidth", ns3::UintegerValue(options.blocks));
  lte->SetPathlossModelType(ns3::TypeId::LookupByName("ns3::LogDistancePropagationLossModel"));
  lte->SetPathlossModelAttribute("Exponent", ns3::DoubleValue(kLossExponent));
  // The reference distance is 1 m, which is three decades, or 30 dB for each unit of the exponent, below 1 km.
  lte->SetPathlossModelAttribute("ReferenceLoss", ns3::DoubleValue(kLossAtKilometreDb - 30 * kLossExponent));
  const auto station = lte->InstallEnbDevice(NodeAt(0)).Get(0);

  ns3::NodeContainer nodes;
  const auto fading = ns3::CreateObject<EtuFading>(options.doppler);
  for (const double distance : options.distances) {
    const auto node = NodeAt(distance);
    nodes.Add(node);
    fading->AddDevice(node->GetObject<ns3::MobilityModel>());
  }
  if (options.fading) lte->GetUplinkSpectrumChannel()->AddSpectrumPropagationLossModel(fading);
  return {lte, core, station, AttachDevices(*lte, *core, nodes, station)};
}

}  // namespace scenario
