// An LTE MAC scheduler for ns-3 that asks swim-scheduler for its uplink. docs/ns3.md shows how to select it.
#pragma once

#include <ns3/nstime.h>

#include <memory>
#include <string>
#include <vector>

#include "adapter/tuned_rr_ff_mac_scheduler.h"

namespace swim::lte {
class Uplink;
}

namespace ns3 {

// The stock scheduler that it derives from keeps the downlink and random access, and stands in for the uplink in any
// subframe that has no answer.
class SwimFfMacScheduler : public TunedRrFfMacScheduler {
 public:
  struct BandCost {
    int width = 0;  // in resource blocks
    double dual_cost = 0;
  };

  static TypeId GetTypeId();
  SwimFfMacScheduler();
  ~SwimFfMacScheduler() override;
  void DoDispose() override;

  FfMacCschedSapProvider* GetFfMacCschedSapProvider() override;
  FfMacSchedSapProvider* GetFfMacSchedSapProvider() override;
  void SetFfMacSchedSapUser(FfMacSchedSapUser* mac) override;

  // Tells the scheduler a sample's generation time, `made`. The receiving application must call it, since a MAC cannot
  // read timestamps. Call it for every sample, before the subframe that carried it ends, or never call it: every
  // delivery then counts as fresh.
  void NotifySample(uint16_t rnti, const Time& made);

  // The subframes so far in which the stock scheduler stood in.
  [[nodiscard]] uint64_t GetStandInSubframes() const { return stand_in_subframes_; }

  // What one more band of each kind would be worth, in the layout's order. Empty while the scheduler is away.
  [[nodiscard]] std::vector<BandCost> GetDualCosts() const;

 private:
  class Configuration;
  class Requests;
  class StockAnswers;

  void Connect(int blocks);

  std::string target_;
  std::string socket_;
  std::string token_file_;
  std::string tls_ca_;
  std::string cell_name_;
  std::string policy_;
  std::string layout_;
  uint16_t sample_bytes_ = 0;
  uint16_t max_pieces_ = 0;
  Time timeout_;

  uint64_t stand_in_subframes_ = 0;
  FfMacSchedSapUser* mac_ = nullptr;
  std::unique_ptr<Configuration> configuration_;
  std::unique_ptr<Requests> requests_;
  std::unique_ptr<StockAnswers> stock_answers_;
  std::unique_ptr<swim::lte::Uplink> uplink_;
};

}  // namespace ns3
