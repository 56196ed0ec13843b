// ns-3's side of the adapter: attributes, and the MAC's primitives turned into calls of Uplink.
#include "adapter/swim_ff_mac_scheduler.h"

#include <ns3/abort.h>
#include <ns3/boolean.h>
#include <ns3/lte-common.h>
#include <ns3/lte-vendor-specific-parameters.h>
#include <ns3/simulator.h>
#include <ns3/string.h>
#include <ns3/uinteger.h>

#include <algorithm>
#include <charconv>
#include <iostream>
#include <random>
#include <sstream>

#include "adapter/uplink.h"

namespace ns3 {

NS_OBJECT_ENSURE_REGISTERED(SwimFfMacScheduler);

namespace {

swim::Slot SlotAt(const Time& time) { return time.GetMilliSeconds(); }
swim::Slot CurrentSlot() { return SlotAt(Simulator::Now()); }

// Lays the listed widths side by side, again and again, until the blocks run out.
std::vector<swim::lte::Band> ParseLayout(const std::string& layout, int blocks) {
  std::vector<int> widths;
  std::istringstream list(layout + ",");
  for (std::string item; std::getline(list, item, ',');) {
    int width = 0;
    const char* end = item.data() + item.size();
    if (std::from_chars(item.data(), end, width).ptr != end || width < 1 || width > blocks) {
      throw std::invalid_argument("Layout must list widths of 1 to " + std::to_string(blocks) +
                                  " resource blocks, such as 1,1,3, not '" + layout + "'");
    }
    widths.push_back(width);
  }
  std::vector<swim::lte::Band> bands;
  for (int start = 0; start < blocks; start += bands.back().width) {
    bands.push_back({start, std::min(widths[bands.size() % widths.size()], blocks - start)});
  }
  return bands;
}

// ns-3 sends no power headroom reports, so this reads the setting that devices are created with.
bool DevicesSendAtFullPower() {
  TypeId::AttributeInformation control;
  TypeId::LookupByName("ns3::LteUePhy").LookupAttributeByName("EnableUplinkPowerControl", &control);
  return control.initialValue->SerializeToString(control.checker) == "false";
}

}  // namespace

class SwimFfMacScheduler::Configuration : public TunedConfiguration {
 public:
  explicit Configuration(SwimFfMacScheduler* owner) : TunedConfiguration(owner), owner_(owner) {}

  void CschedCellConfigReq(const CschedCellConfigReqParameters& params) override {
    owner_->Connect(params.m_ulBandwidth);
    TunedConfiguration::CschedCellConfigReq(params);
  }

  void CschedUeConfigReq(const CschedUeConfigReqParameters& params) override {
    owner_->uplink_->Attach(params.m_rnti);
    MemberCschedSapProvider::CschedUeConfigReq(params);
  }

  void CschedUeReleaseReq(const CschedUeReleaseReqParameters& params) override {
    owner_->uplink_->Detach(params.m_rnti);
    MemberCschedSapProvider::CschedUeReleaseReq(params);
  }

 private:
  SwimFfMacScheduler* owner_;
};

// The stock scheduler receives every measurement and buffer status too, so that it is ready to stand in.
class SwimFfMacScheduler::Requests : public TunedRequests {
 public:
  explicit Requests(SwimFfMacScheduler* owner) : TunedRequests(owner), owner_(owner) {}

  void SchedUlCqiInfoReq(const SchedUlCqiInfoReqParameters& params) override {
    std::vector<double> sinr_db(params.m_ulCqi.m_sinr.size());
    std::transform(params.m_ulCqi.m_sinr.begin(), params.m_ulCqi.m_sinr.end(), sinr_db.begin(),
                   LteFfConverter::fpS11dot3toDouble);
    if (params.m_ulCqi.m_type == UlCqi_s::PUSCH) owner_->uplink_->RecordDataSinr(sinr_db);
    for (const VendorSpecificListElement_s& extra : params.m_vendorSpecificList) {
      if (const auto sounding = DynamicCast<SrsCqiRntiVsp>(extra.m_value)) {
        owner_->uplink_->RecordSounding(sounding->GetRnti(), CurrentSlot() - 1, sinr_db);
      }
    }
    TunedRequests::SchedUlCqiInfoReq(params);
  }

  void SchedUlMacCtrlInfoReq(const SchedUlMacCtrlInfoReqParameters& params) override {
    for (const MacCeListElement_s& element : params.m_macCeList) {
      if (element.m_macCeType != MacCeListElement_s::BSR) continue;
      // A level stands for a range of sizes. The lowest size is taken, so that one sample does not look like several.
      int bytes = 0;
      for (const uint8_t level : element.m_macCeValue.m_bufferStatus) {
        if (level > 0) bytes += static_cast<int>(BufferSizeLevelBsr::BsrId2BufferSize(level - 1)) + 1;
      }
      owner_->uplink_->RecordBufferStatus(element.m_rnti, CurrentSlot(), bytes);
    }
    TunedRequests::SchedUlMacCtrlInfoReq(params);
  }

  void SchedUlTriggerReq(const SchedUlTriggerReqParameters& params) override {
    if (const auto grants = owner_->uplink_->Schedule(CurrentSlot(), params.m_ulInfoList)) {
      FfMacSchedSapUser::SchedUlConfigIndParameters answer;
      answer.m_dciList = *grants;
      owner_->mac_->SchedUlConfigInd(answer);
      return;
    }
    ++owner_->stand_in_subframes_;
    // The stock scheduler can retransmit only what it granted.
    SchedUlTriggerReqParameters own = params;
    own.m_ulInfoList = owner_->uplink_->ResultsOfStockGrants(CurrentSlot(), params.m_ulInfoList);
    TunedRequests::SchedUlTriggerReq(own);
  }

 private:
  SwimFfMacScheduler* owner_;
};

// Notes the stock scheduler's uplink grants on their way to the MAC.
class SwimFfMacScheduler::StockAnswers : public FfMacSchedSapUser {
 public:
  explicit StockAnswers(SwimFfMacScheduler* owner) : owner_(owner) {}

  void SchedDlConfigInd(const SchedDlConfigIndParameters& params) override {
    for (const BuildRarListElement_s& response : params.m_buildRarList) {
      const UlGrant_s& grant = response.m_grant;
      owner_->uplink_->NoteStockGrant(
          CurrentSlot(),
          swim::lte::NewGrant(response.m_rnti, {grant.m_rbStart, grant.m_rbLen}, grant.m_mcs, grant.m_tbSize));
    }
    owner_->mac_->SchedDlConfigInd(params);
  }

  void SchedUlConfigInd(const SchedUlConfigIndParameters& params) override {
    for (const UlDciListElement_s& grant : params.m_dciList) owner_->uplink_->NoteStockGrant(CurrentSlot(), grant);
    owner_->mac_->SchedUlConfigInd(params);
  }

 private:
  SwimFfMacScheduler* owner_;
};

TypeId SwimFfMacScheduler::GetTypeId() {
  using Self = SwimFfMacScheduler;
  static const TypeId id =
      TypeId("ns3::SwimFfMacScheduler")
          .SetParent<TunedRrFfMacScheduler>()
          .SetGroupName("Lte")
          .AddConstructor<Self>()
          .AddAttribute("Target", "The scheduler's gRPC address", StringValue("127.0.0.1:50051"),
                        MakeStringAccessor(&Self::target_), MakeStringChecker())
          .AddAttribute("Socket", "The path of `serve --socket`, for quicker runs; empty means gRPC alone",
                        StringValue(""), MakeStringAccessor(&Self::socket_), MakeStringChecker())
          .AddAttribute("TlsCa", "The file of the certificate that signed the scheduler's; empty means no TLS",
                        StringValue(""), MakeStringAccessor(&Self::tls_ca_), MakeStringChecker())
          .AddAttribute("TokenFile", "The file of the scheduler's token, if it has one", StringValue(""),
                        MakeStringAccessor(&Self::token_file_), MakeStringChecker())
          .AddAttribute("CellName", "The cell's name on the scheduler; empty means a new one for each run",
                        StringValue(""), MakeStringAccessor(&Self::cell_name_), MakeStringChecker())
          .AddAttribute("Policy", "The scheduler's policy", StringValue("swim"), MakeStringAccessor(&Self::policy_),
                        MakeStringChecker())
          .AddAttribute(
              "Layout",
              "Fixed bands' widths in resource blocks, repeated; empty means that grants are sized and placed",
              StringValue(""), MakeStringAccessor(&Self::layout_), MakeStringChecker())
          .AddAttribute("SampleBytes", "The size of one sample with all its headers", UintegerValue(40),
                        MakeUintegerAccessor(&Self::sample_bytes_), MakeUintegerChecker<uint16_t>(8))
          .AddAttribute("MaxPieces", "The most grants over which a weak device may spread its latest sample",
                        UintegerValue(3), MakeUintegerAccessor(&Self::max_pieces_), MakeUintegerChecker<uint16_t>(1, 8))
          .AddAttribute("Timeout", "How long, in real time, to wait for the first connection and for each answer",
                        TimeValue(Seconds(10)), MakeTimeAccessor(&Self::timeout_), MakeTimeChecker(Seconds(0)));
  return id;
}

SwimFfMacScheduler::SwimFfMacScheduler()
    : configuration_(std::make_unique<Configuration>(this)),
      requests_(std::make_unique<Requests>(this)),
      stock_answers_(std::make_unique<StockAnswers>(this)) {}

SwimFfMacScheduler::~SwimFfMacScheduler() = default;

void SwimFfMacScheduler::DoDispose() {
  uplink_.reset();
  TunedRrFfMacScheduler::DoDispose();
}

FfMacCschedSapProvider* SwimFfMacScheduler::GetFfMacCschedSapProvider() { return configuration_.get(); }

FfMacSchedSapProvider* SwimFfMacScheduler::GetFfMacSchedSapProvider() { return requests_.get(); }

void SwimFfMacScheduler::SetFfMacSchedSapUser(FfMacSchedSapUser* mac) {
  mac_ = mac;
  TunedRrFfMacScheduler::SetFfMacSchedSapUser(stock_answers_.get());
}

void SwimFfMacScheduler::NotifySample(uint16_t rnti, const Time& made) { uplink_->RecordSample(rnti, SlotAt(made)); }

std::vector<SwimFfMacScheduler::BandCost> SwimFfMacScheduler::GetDualCosts() const {
  std::vector<BandCost> costs;
  for (const double cost : uplink_->DualCosts()) costs.push_back({uplink_->bands()[costs.size()].width, cost});
  return costs;
}

// Builds the Uplink from the attributes, once the MAC has said how many resource blocks the cell has.
void SwimFfMacScheduler::Connect(int blocks) {
  // Runs that shared a cell would take it from each other, or start from what an earlier one has learned.
  if (cell_name_.empty()) cell_name_ = "ns3-" + std::to_string(std::random_device()());
  BooleanValue harq;
  GetAttribute("HarqEnabled", harq);

  swim::lte::Settings settings;
  settings.options.target = target_;
  settings.options.socket = socket_;
  settings.options.tls_ca = tls_ca_;
  settings.options.token_file = token_file_;
  settings.options.log = [name = cell_name_](const std::string& text) { std::clog << name + ": " + text + "\n"; };
  settings.cell_name = cell_name_;
  settings.policy = policy_;
  settings.link = {blocks, sample_bytes_, max_pieces_, DevicesSendAtFullPower()};
  settings.harq = harq.Get();
  settings.timeout = std::chrono::nanoseconds(timeout_.GetNanoSeconds());
  settings.max_grants = MaxGrants(blocks);
  settings.places_grants = layout_.empty();
  settings.bands = ParseLayout(settings.places_grants ? std::to_string(blocks) : layout_, blocks);
  uplink_ = std::make_unique<swim::lte::Uplink>(settings);
}

}  // namespace ns3
