#include "adapter/tuned_rr_ff_mac_scheduler.h"

#include <ns3/double.h>
#include <ns3/lte-common.h>
#include <ns3/uinteger.h>

#include <algorithm>

namespace ns3 {

NS_OBJECT_ENSURE_REGISTERED(TunedRrFfMacScheduler);

constexpr int kNarrowestStockGrant = 3;  // blocks

TypeId TunedRrFfMacScheduler::GetTypeId() {
  static const TypeId id =
      TypeId("ns3::TunedRrFfMacScheduler")
          .SetParent<RrFfMacScheduler>()
          .SetGroupName("Lte")
          .AddConstructor<TunedRrFfMacScheduler>()
          .AddAttribute("SrsOffset", "dB added to each sounding before the stock scheduler picks an MCS",
                        DoubleValue(14), MakeDoubleAccessor(&TunedRrFfMacScheduler::srs_offset_),
                        MakeDoubleChecker<double>(-50, 50))
          .AddAttribute("MaxGrants", "The most uplink grants in a subframe; 0 means one for every three blocks",
                        UintegerValue(0), MakeUintegerAccessor(&TunedRrFfMacScheduler::max_grants_),
                        MakeUintegerChecker<uint16_t>(0, 100));
  return id;
}

int TunedRrFfMacScheduler::MaxGrants(int blocks) const {
  return max_grants_ > 0 ? max_grants_ : blocks / kNarrowestStockGrant;
}

void TunedRrFfMacScheduler::TunedConfiguration::CschedCellConfigReq(const CschedCellConfigReqParameters& params) {
  CschedCellConfigReqParameters narrowed = params;
  if (const int most = owner_->MaxGrants(params.m_ulBandwidth); most < params.m_ulBandwidth / kNarrowestStockGrant) {
    narrowed.m_ulBandwidth = kNarrowestStockGrant * most;
  }
  MemberCschedSapProvider::CschedCellConfigReq(narrowed);
}

void TunedRrFfMacScheduler::TunedRequests::SchedUlCqiInfoReq(const SchedUlCqiInfoReqParameters& params) {
  SchedUlCqiInfoReqParameters raised = params;
  if (raised.m_ulCqi.m_type == UlCqi_s::SRS) {
    for (uint16_t& sinr : raised.m_ulCqi.m_sinr) {
      sinr = LteFfConverter::double2fpS11dot3(LteFfConverter::fpS11dot3toDouble(sinr) + owner_->srs_offset_);
    }
  }
  MemberSchedSapProvider::SchedUlCqiInfoReq(raised);
}

}  // namespace ns3
