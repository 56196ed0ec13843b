#include "adapter/tuned_rr_ff_mac_scheduler.h"

#include <ns3/double.h>

namespace ns3 {

NS_OBJECT_ENSURE_REGISTERED(TunedRrFfMacScheduler);

TypeId TunedRrFfMacScheduler::GetTypeId() {
  static const TypeId id =
      TypeId("ns3::TunedRrFfMacScheduler")
          .SetParent<RrFfMacScheduler>()
          .SetGroupName("Lte")
          .AddConstructor<TunedRrFfMacScheduler>()
          .AddAttribute("SrsOffset", "dB added to each sounding before the stock scheduler picks an MCS",
                        DoubleValue(14), MakeDoubleAccessor(&TunedRrFfMacScheduler::srs_offset_),
                        MakeDoubleChecker<double>(-50, 50));
  return id;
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
