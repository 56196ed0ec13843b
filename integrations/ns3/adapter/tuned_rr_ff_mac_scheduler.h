// ns-3's round-robin scheduler with two more settings. It is the baseline, and the adapter's fallback.
#pragma once

#include <ns3/rr-ff-mac-scheduler.h>

namespace ns3 {

// Adds `SrsOffset` to every sounding. Without it the stock scheduler starves far devices: a sounding spreads a
// device's power over the whole band and so reads low, and the stock choice of MCS is cautious on top of that.
class TunedRrFfMacScheduler : public RrFfMacScheduler {
 public:
  static TypeId GetTypeId();
  FfMacCschedSapProvider* GetFfMacCschedSapProvider() override { return &configuration_; }
  FfMacSchedSapProvider* GetFfMacSchedSapProvider() override { return &requests_; }

 protected:
  [[nodiscard]] int MaxGrants(int blocks) const;

  // Passes the cell's configuration to the stock scheduler. To cap its grants, the uplink is narrowed to the blocks
  // that `MaxGrants` of its narrowest grants take.
  class TunedConfiguration : public MemberCschedSapProvider<RrFfMacScheduler> {
   public:
    explicit TunedConfiguration(TunedRrFfMacScheduler* owner) : MemberCschedSapProvider(owner), owner_(owner) {}
    void CschedCellConfigReq(const CschedCellConfigReqParameters& params) override;

   private:
    TunedRrFfMacScheduler* owner_;
  };

  // Passes the MAC's requests to the stock scheduler, with `SrsOffset` added to the soundings.
  class TunedRequests : public MemberSchedSapProvider<RrFfMacScheduler> {
   public:
    explicit TunedRequests(TunedRrFfMacScheduler* owner) : MemberSchedSapProvider(owner), owner_(owner) {}
    void SchedUlCqiInfoReq(const SchedUlCqiInfoReqParameters& params) override;

   private:
    TunedRrFfMacScheduler* owner_;
  };

 private:
  double srs_offset_ = 0;
  uint16_t max_grants_ = 0;
  TunedConfiguration configuration_{this};
  TunedRequests requests_{this};
};

}  // namespace ns3
