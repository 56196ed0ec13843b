// The gateway of one LTE cell: it turns the MAC's events into reports, and assignments into grants.
//
// A slot is a subframe, and a source is an RNTI. The uplink is one channel type, and placement.h sizes and places the
// grants from the candidates. With a layout, each band is a channel type instead, and the grants are taken as they
// come. In slot `now` the MAC receives the results of slot now - 1 and grants slot now + 6.
// The simulation waits for the scheduler's answer, so a slot's retransmissions are known before the report is sent.
#pragma once

#include <ns3/ff-mac-common.h>
#include <swim/gateway.h>

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "adapter/link_adaptation.h"

namespace swim::lte {

using Dci = ns3::UlDciListElement_s;  // a grant, as the MAC sends it
using CrcResults = std::vector<ns3::UlInfoListElement_s>;

Dci NewGrant(uint16_t rnti, Band band, int mcs, int bytes);

struct Settings {
  Options options;
  std::string cell_name;
  std::string policy;
  std::vector<Band> bands;    // side by side, from block 0 to the last
  bool places_grants = true;  // whether the adapter places the grants; the only band is then the whole uplink
  int max_grants = 0;
  LinkAdaptation::Settings link;
  bool harq = false;
  std::chrono::nanoseconds timeout{};
};

class Uplink {
 public:
  // Throws std::runtime_error if the scheduler cannot be reached: a run on the stock scheduler alone would mislead.
  explicit Uplink(const Settings& settings);

  void Attach(uint16_t rnti);
  void Detach(uint16_t rnti);

  // What the MAC and the application have received since the last slot. SINRs come for every block of the cell.
  void RecordSounding(uint16_t rnti, Slot slot, const std::vector<double>& sinr_db);
  void RecordDataSinr(const std::vector<double>& sinr_db) { data_sinr_db_ = sinr_db; }
  void RecordBufferStatus(uint16_t rnti, Slot now, int bytes);
  void RecordSample(uint16_t rnti, Slot generation_time);

  // Reports the last slot's results, and returns the new grants and retransmissions. Call it in every slot. If the
  // scheduler does not answer, it returns nothing, and the stock scheduler must act.
  std::optional<std::vector<Dci>> Schedule(Slot now, const CrcResults& results);

  // Records a grant of the stock scheduler: one for random access before `Schedule`, or a fallback grant after it.
  void NoteStockGrant(Slot now, const Dci& grant);
  // Those of the last slot's results that belong to the stock scheduler's grants.
  [[nodiscard]] CrcResults ResultsOfStockGrants(Slot now, const CrcResults& results);

  [[nodiscard]] std::vector<double> DualCosts();
  [[nodiscard]] const std::vector<Band>& bands() const { return settings_.bands; }

 private:
  struct Device {
    Buffer buffer;
    std::optional<Slot> freshest{};  // the generation time of the application's freshest sample, if it tells
    bool has_unreported_sample = false;
  };

  struct Transmission {
    Dci dci;
    std::optional<Slot> assigned{};  // the slot for which the scheduler granted its first try, if it did
    bool by_stock = false;
    int retransmissions = 0;
    bool ends_sample = true;
    double success = 0;  // the forecast probability that it is decoded
    bool whole = true;   // false for a piece of a sample
  };

  Transmission Plan(Slot slot, uint16_t rnti, const Choice& choice);
  void PlanGrants(const Assignment& assignment, std::vector<Transmission>& planned);
  void PlanCandidates(const Assignment& assignment, std::vector<Transmission>& planned);
  std::vector<Transmission> ReportResults(Slot sent, const CrcResults& results);
  void ReportOutcome(const Transmission& transmission, bool decoded);
  void ReportQuality(uint16_t rnti, Slot slot, Band measured);
  void ReportAges(Slot now);
  void ReportTaken(const std::vector<Transmission>& taken);
  void ReportEmpty(Slot slot);
  bool WorthRetransmitting(const Transmission& failed, Slot slot);

  Settings settings_;
  Gateway gateway_;
  LinkAdaptation links_;
  Report report_;
  std::map<uint16_t, Device> devices_;
  std::map<Slot, std::vector<Transmission>> in_flight_;
  std::vector<double> data_sinr_db_;
};

}  // namespace swim::lte
