// The application on a device: it sends a timestamp over UDP, once a period.
#pragma once

#include <ns3/lte-common.h>
#include <ns3/lte-mac-sap.h>
#include <ns3/lte-radio-bearer-info.h>
#include <ns3/lte-rlc-header.h>
#include <ns3/lte-rlc.h>
#include <ns3/lte-ue-mac.h>
#include <ns3/lte-ue-net-device.h>
#include <ns3/lte-ue-phy.h>
#include <ns3/lte-ue-rrc.h>
#include <ns3/object-map.h>
#include <ns3/simulator.h>
#include <ns3/socket.h>

#include <cstring>
#include <optional>
#include <utility>
#include <vector>

namespace scenario {

constexpr uint32_t kHeaderBytes = 8 + 20 + 2;  // UDP, IPv4 and PDCP
constexpr uint32_t kRlcHeaderBytes = 2;        // and as much again for a second packet in the same block

// The generation time of the sample in a packet.
inline ns3::Time GenerationTime(const ns3::Packet& packet) {
  int64_t nanoseconds = 0;
  packet.CopyData(reinterpret_cast<uint8_t*>(&nanoseconds), sizeof nanoseconds);
  return ns3::NanoSeconds(nanoseconds);
}

// Null until the device has attached.
inline ns3::Ptr<ns3::LteDataRadioBearerInfo> BearerOf(const ns3::LteUeNetDevice& device) {
  ns3::ObjectMapValue bearers;
  device.GetRrc()->GetAttribute("DataRadioBearerMap", bearers);
  return bearers.GetN() > 0 ? ns3::DynamicCast<ns3::LteDataRadioBearerInfo>(bearers.Begin()->second) : nullptr;
}

// Sends every sample at once. RLC queues them, and drops the newest when it is full.
class Sensor {
 public:
  Sensor(const ns3::Ptr<ns3::Socket>& socket, ns3::Time period, uint32_t payload_bytes)
      : socket_(socket), period_(std::move(period)), payload_(payload_bytes) {}
  virtual ~Sensor() = default;

  void Run() {
    Offer(ns3::Simulator::Now());
    ns3::Simulator::Schedule(period_, &Sensor::Run, this);
  }

 protected:
  virtual void Offer(const ns3::Time& generation_time) { Send(generation_time); }

  void Send(const ns3::Time& generation_time) {
    const int64_t nanoseconds = generation_time.GetNanoSeconds();
    std::memcpy(payload_.data(), &nanoseconds, sizeof nanoseconds);
    socket_->Send(payload_.data(), payload_.size(), 0);
  }

  [[nodiscard]] uint32_t PacketBytes() const { return payload_.size() + kHeaderBytes; }

 private:
  ns3::Ptr<ns3::Socket> socket_;
  ns3::Time period_;
  std::vector<uint8_t> payload_;
};

// Keeps only its latest sample. RLC cannot replace a packet, so the sample is held here until a grant has room for
// some of it. The sensor stands between RLC and the MAC, to count the held sample in the buffer status.
class LatestSampleSensor : public Sensor, private ns3::LteMacSapProvider {
 public:
  // The device must have its bearer by now.
  LatestSampleSensor(const ns3::Ptr<ns3::Socket>& socket, const ns3::Time& period, uint32_t payload_bytes,
                     const ns3::LteUeNetDevice& device)
      : Sensor(socket, period, payload_bytes), mac_(device.GetMac()->GetLteMacSapProvider()) {
    const auto bearer = BearerOf(device);
    bearer->m_rlc->SetLteMacSapProvider(this);
    status_.rnti = device.GetRrc()->GetRnti();
    status_.lcid = bearer->m_logicalChannelIdentity;
    // This trace fires just before the MAC fills the block.
    device.GetPhy()->TraceConnectWithoutContext("UlPhyTransmission",
                                                ns3::MakeCallback(&LatestSampleSensor::Granted, this));
  }

 private:
  void Offer(const ns3::Time& generation_time) override {
    held_ = generation_time;
    ReportAll();
  }

  // Passes the held sample to RLC, if the grant is for new data and has room beyond what RLC holds already.
  void Granted(ns3::PhyTransmissionStatParameters grant) {
    const uint32_t taken = kRlcHeaderBytes + (in_rlc_ > 0 ? in_rlc_ + kRlcHeaderBytes : 0);
    if (!held_ || grant.m_ndi == 0 || grant.m_size <= std::max(taken, kSmallestUsedGrant - 1)) return;
    Send(*held_);
    held_.reset();
    in_rlc_ += PacketBytes();
  }

  void TransmitPdu(TransmitPduParameters params) override {
    ns3::LteRlcHeader header;
    in_rlc_ -= params.pdu->GetSize() - params.pdu->PeekHeader(header);
    mac_->TransmitPdu(params);
  }

  // RLC reports when it gets the held sample, which was counted already, and again when the rest of a sample has waited
  // long. Only the second kind is passed on.
  void ReportBufferStatus(ReportBufferStatusParameters params) override {
    if (params.txQueueSize <= in_rlc_ + kRlcHeaderBytes) ReportAll();
  }

  void ReportAll() {
    status_.txQueueSize = 0;
    if (in_rlc_ > 0) status_.txQueueSize += in_rlc_ + kRlcHeaderBytes;
    if (held_) status_.txQueueSize += PacketBytes() + kRlcHeaderBytes;
    mac_->ReportBufferStatus(status_);
  }

  static constexpr uint32_t kSmallestUsedGrant = 8;  // bytes; the MAC offers no smaller one to RLC

  ns3::LteMacSapProvider* mac_;
  ReportBufferStatusParameters status_{};
  std::optional<ns3::Time> held_;
  uint32_t in_rlc_ = 0;  // the rest of a sample that a grant was too small for
};

}  // namespace scenario
