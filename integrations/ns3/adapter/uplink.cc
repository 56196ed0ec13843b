// The gateway of one LTE cell: it turns the MAC's events into reports, and the scheduler's assignments into grants.
//
// A slot is a subframe, and a source is an RNTI. The *stock* scheduler is ns-3's own, which grants random access and
// any slot without an answer. A weak device may send a sample in several *pieces*, one in each grant.
#include "adapter/uplink.h"

#include <ns3/lte-common.h>

#include <algorithm>
#include <limits>
#include <sstream>
#include <stdexcept>

#include "adapter/placement.h"

namespace swim::lte {
namespace {

// The slots from a grant to its transmission.
constexpr Slot kGrantAhead = HARQ_PERIOD - 1;
// ns-3's receiver combines no more retransmissions than this.
constexpr int kMaxRetransmissions = 3;
// The candidates that are asked for beyond the cap on grants. They replace devices that find no good band.
constexpr int kSpareCandidates = 3;
// Standard deviations. Reported margins are cut here, since success is practically certain beyond it.
constexpr double kMaxMargin = 4;
// A failed sample is retransmitted if the device's newer grants will all fail with a probability above this.
constexpr double kRetransmitAbove = 0.5;
constexpr double kSubframeSeconds = 0.001;

Band BandOf(const Dci& dci) { return {dci.m_rbStart, dci.m_rbLen}; }

// The cell's definition: a channel type for each band, and one group whose links are learned for each device.
Cell CellOf(const Settings& settings) {
  Cell cell{settings.cell_name};
  const auto max_grants = static_cast<uint32_t>(settings.max_grants);
  cell.max_grants = max_grants;
  cell.candidates = settings.places_grants ? max_grants + kSpareCandidates : 0;
  for (const Band& band : settings.bands) {
    std::ostringstream name;
    name << "rb" << band.start;
    if (band.width > 1) name << "-" << band.start + band.width - 1;
    cell.channel_types.push_back({name.str(), settings.places_grants ? max_grants : 1});
  }
  cell.groups.push_back({"devices"});
  cell.groups.back().learning = Learning::source;
  cell.policy = settings.policy;
  cell.slot_duration = kSubframeSeconds;
  cell.wait_for_refresh = true;
  return cell;
}

void Require(const Status& status, const std::string& what) {
  if (!status.ok()) throw std::runtime_error(what + ": " + status.message + " (" + status.code + ")");
}

}  // namespace

Dci NewGrant(uint16_t rnti, Band band, int mcs, int bytes) {
  Dci dci;
  dci.m_rnti = rnti;
  dci.m_rbStart = band.start;
  dci.m_rbLen = band.width;
  dci.m_mcs = mcs;
  dci.m_tbSize = bytes;
  dci.m_ndi = 1;  // new data
  dci.m_tpc = 0;
  return dci;
}

Uplink::Uplink(const Settings& settings)
    : settings_(settings), gateway_(CellOf(settings), settings.options), links_(settings.link) {
  Require(gateway_.connection(settings.timeout), "no cell on the scheduler at " + settings.options.target);
}

void Uplink::Attach(uint16_t rnti) {
  const bool is_new = devices_.try_emplace(rnti, Device{Buffer(settings_.link.sample_bytes)}).second;
  if (is_new) report_.joins.push_back({rnti});
}

void Uplink::Detach(uint16_t rnti) {
  devices_.erase(rnti);
  links_.Forget(rnti);
  for (auto& [slot, transmissions] : in_flight_) {
    std::erase_if(transmissions, [&](const Transmission& transmission) { return transmission.dci.m_rnti == rnti; });
  }
  // A report's leaves apply before its joins, so a join that is still unsent would bring the device back.
  std::erase_if(report_.joins, [&](const Join& join) { return join.source == rnti; });
  report_.leaves.push_back(rnti);
}

void Uplink::RecordSounding(uint16_t rnti, Slot slot, const std::vector<double>& sinr_db) {
  if (!devices_.contains(rnti)) return;
  links_.Measure(rnti, slot, {0, settings_.link.blocks}, sinr_db);
  ReportQuality(rnti, slot, {0, settings_.link.blocks});
}

void Uplink::RecordBufferStatus(uint16_t rnti, Slot now, int bytes) {
  const auto found = devices_.find(rnti);
  if (found != devices_.end()) found->second.buffer.RecordStatus(now, bytes);
}

void Uplink::RecordSample(uint16_t rnti, Slot generation_time) {
  const auto found = devices_.find(rnti);
  if (found == devices_.end() || found->second.freshest >= generation_time) return;
  found->second.freshest = generation_time;
  found->second.has_unreported_sample = true;
}

std::optional<std::vector<Dci>> Uplink::Schedule(Slot now, const CrcResults& results) {
  const Slot slot = now + kGrantAhead;
  std::vector<Transmission> planned = in_flight_[slot];  // random access, which the MAC has granted already
  const size_t granted = planned.size();
  if (now > 0) {
    in_flight_.erase(in_flight_.begin(), in_flight_.lower_bound(now - 1));
    for (Transmission& failed : ReportResults(now - 1, results)) {
      const auto collides = [&](const Transmission& other) { return BandOf(other.dci).Overlaps(BandOf(failed.dci)); };
      if (static_cast<int>(planned.size()) >= settings_.max_grants || !WorthRetransmitting(failed, slot) ||
          std::any_of(planned.begin(), planned.end(), collides)) {
        continue;
      }
      failed.dci.m_ndi = 0;
      failed.by_stock = false;
      ++failed.retransmissions;
      planned.push_back(failed);
    }
    report_.quality_slot = now - 1;
    ReportAges(now);
  }
  ReportTaken(planned);
  ReportEmpty(slot);
  report_.slot = slot;
  Require(gateway_.submit(report_), "the adapter made a bad report");
  report_.clear();

  const Assignment& assignment = gateway_.collect(slot, settings_.timeout);
  if (assignment.late) return std::nullopt;
  if (settings_.places_grants) {
    PlanCandidates(assignment, planned);
  } else {
    PlanGrants(assignment, planned);
  }
  in_flight_[slot] = planned;
  std::vector<Dci> grants;
  for (size_t i = granted; i < planned.size(); ++i) grants.push_back(planned[i].dci);
  return grants;
}

void Uplink::NoteStockGrant(Slot now, const Dci& grant) {
  const auto found = devices_.find(grant.m_rnti);
  if (found == devices_.end()) return;
  Transmission& transmission = in_flight_[now + kGrantAhead].emplace_back(Transmission{grant});
  transmission.by_stock = true;
  if (grant.m_ndi == 1) transmission.ends_sample = found->second.buffer.Fill(grant.m_tbSize);
}

CrcResults Uplink::ResultsOfStockGrants(Slot now, const CrcResults& results) {
  const std::vector<Transmission>& sent = in_flight_[now - 1];
  CrcResults kept = results;
  std::erase_if(kept, [&](const auto& result) {
    return std::none_of(sent.begin(), sent.end(), [&](const Transmission& transmission) {
      return transmission.by_stock && transmission.dci.m_rnti == result.m_rnti;
    });
  });
  return kept;
}

std::vector<double> Uplink::DualCosts() {
  Snapshot snapshot;
  return gateway_.snapshot(snapshot).ok() ? snapshot.dual_costs : std::vector<double>();
}

// With fixed bands, adds the scheduler's grants to `planned` as they are, each with its best MCS.
void Uplink::PlanGrants(const Assignment& assignment, std::vector<Transmission>& planned) {
  for (const Grant& grant : assignment.grants) {
    const auto rnti = static_cast<uint16_t>(grant.source);
    const Choice choice = links_.Choose(rnti, assignment.slot, bands()[grant.channel_type], devices_.at(rnti).buffer);
    planned.push_back(Plan(assignment.slot, rnti, choice));
  }
}

// Without fixed bands, places grants for the scheduler's candidates, adds them to `planned`, and tells the scheduler
// which devices got one.
void Uplink::PlanCandidates(const Assignment& assignment, std::vector<Transmission>& planned) {
  std::vector<SourceId> candidates;
  std::vector<Bid> bids;
  const auto bid = [&](uint16_t rnti, double worth) {
    const auto is_same = [&](const Transmission& other) { return other.dci.m_rnti == rnti; };
    if (std::count(candidates.begin(), candidates.end(), rnti) > 0 ||
        std::any_of(planned.begin(), planned.end(), is_same))
      return;
    candidates.push_back(rnti);
    bids.push_back({worth, links_.Choices(rnti, assignment.slot, devices_.at(rnti).buffer)});
  };
  for (size_t i = 0; i < assignment.candidate_source_ids.size(); ++i) {
    bid(static_cast<uint16_t>(assignment.candidate_source_ids[i]), assignment.worths[i]);
  }
  // A device that has just sent a piece bids for the next one at once, with the first bid's worth. Its sample ages
  // until the last piece is sent, and the scheduler learns of the first piece only after 7 slots.
  for (const Transmission& last : in_flight_[assignment.slot - 1]) {
    if (!last.ends_sample) bid(last.dci.m_rnti, bids.empty() ? 1 : bids.front().worth);
  }
  std::vector<Band> taken(planned.size());
  std::transform(planned.begin(), planned.end(), taken.begin(), [](const auto& each) { return BandOf(each.dci); });
  const auto chosen = Place(bids, taken, settings_.max_grants - static_cast<int>(planned.size()));
  std::vector<Grant> sent;
  for (size_t i = 0; i < candidates.size(); ++i) {
    if (chosen[i] == nullptr) continue;
    planned.push_back(Plan(assignment.slot, static_cast<uint16_t>(candidates[i]), *chosen[i]));
    sent.push_back({candidates[i]});
  }
  Require(gateway_.substitute(assignment.slot, sent), "the adapter made a bad substitution");
}

// The transmission for a choice. It also updates the model of the device's buffer.
Uplink::Transmission Uplink::Plan(Slot slot, uint16_t rnti, const Choice& choice) {
  const auto& [rate, success, band, yield] = choice;
  Buffer& buffer = devices_.at(rnti).buffer;
  buffer.NoteGrant(slot, rate.bytes);
  Transmission transmission{NewGrant(rnti, band, rate.mcs, rate.bytes), slot};
  transmission.success = success;
  transmission.whole = rate.bytes >= settings_.link.sample_bytes;
  transmission.ends_sample = buffer.Fill(rate.bytes);
  return transmission;
}

// Adds the outcomes and measurements of the slot `sent` to the next report. Returns the transmissions that failed.
std::vector<Uplink::Transmission> Uplink::ReportResults(Slot sent, const CrcResults& results) {
  std::vector<Transmission> failed;
  for (const Transmission& transmission : in_flight_[sent]) {
    const uint16_t rnti = transmission.dci.m_rnti;
    const auto result = std::find_if(results.begin(), results.end(), [&](const auto& r) { return r.m_rnti == rnti; });
    const bool first_try = transmission.assigned == sent;
    if (result == results.end()) {  // a device with nothing to send stays silent
      if (first_try) report_.outcomes.push_back({sent, rnti, Result::not_sent});
      continue;
    }
    links_.Measure(rnti, sent, BandOf(transmission.dci), data_sinr_db_);
    ReportQuality(rnti, sent, BandOf(transmission.dci));
    const bool decoded = result->m_receptionStatus == ns3::UlInfoListElement_s::Ok;
    ReportOutcome(transmission, decoded);
    if (!decoded) failed.push_back(transmission);
  }
  return failed;
}

// Adds one transmission's outcome to the next report. An ACK tells the scheduler that a sample has arrived, so a piece
// that ends no sample is a NACK even if it was decoded.
void Uplink::ReportOutcome(const Transmission& transmission, bool decoded) {
  const uint16_t rnti = transmission.dci.m_rnti;
  Device& device = devices_.at(rnti);
  const bool delivered = decoded && (device.freshest ? device.has_unreported_sample : transmission.ends_sample);
  if (!transmission.assigned) {
    if (delivered && !device.freshest) report_.ages.push_back({rnti, 1});
  } else if (delivered) {
    // After a retransmission, this ACK follows the first try's NACK. The link's estimate learns only from that NACK.
    Outcome ack{*transmission.assigned, rnti, Result::ack};
    if (device.freshest) ack.sample_age = ack.slot - std::min(ack.slot, *device.freshest);
    report_.outcomes.push_back(ack);
    device.has_unreported_sample = false;
  } else if (transmission.retransmissions == 0) {
    report_.outcomes.push_back({*transmission.assigned, rnti, Result::nack});
  }
}

// Reports an age for each device whose delivery no ACK has reported. The stock scheduler's grants match no channel
// type, so as outcomes they would distort the link estimates.
void Uplink::ReportAges(Slot now) {
  report_.ages_slot = now;
  for (auto& [rnti, device] : devices_) {
    if (device.has_unreported_sample) report_.ages.push_back({rnti, now - std::min(now - 1, *device.freshest)});
    device.has_unreported_sample = false;
  }
}

// Adds a device's measurement to the next report: its best band's margin, or with fixed bands the margin of each band
// within `measured`. A device that both sounded and sent has one row.
void Uplink::ReportQuality(uint16_t rnti, Slot slot, Band measured) {
  auto& sources = report_.quality_source_ids;
  const size_t row = std::find(sources.begin(), sources.end(), rnti) - sources.begin();
  if (row == sources.size()) {
    sources.push_back(rnti);
    report_.quality.resize(sources.size() * bands().size(), std::numeric_limits<float>::quiet_NaN());
  }
  if (settings_.places_grants) {
    report_.quality[row] = static_cast<float>(std::min(links_.BestMargin(rnti, slot + 1 + HARQ_PERIOD), kMaxMargin));
    return;
  }
  for (size_t type = 0; type < bands().size(); ++type) {
    const Band band = bands()[type];
    if (band.start >= measured.start && band.start + band.width <= measured.start + measured.width) {
      report_.quality[row * bands().size() + type] = static_cast<float>(links_.Margin(rnti, band));
    }
  }
}

// Keeps the scheduler from granting what retransmissions and random access have `taken`: their devices, their share of
// the cap, and with fixed bands their bands.
void Uplink::ReportTaken(const std::vector<Transmission>& taken) {
  if (taken.empty()) return;
  for (const Transmission& transmission : taken) report_.empty_source_ids.push_back(transmission.dci.m_rnti);
  report_.max_grants = std::max(settings_.max_grants - static_cast<int>(taken.size()), 0);
  if (settings_.places_grants) return;
  report_.usable.emplace();
  for (uint32_t type = 0; type < bands().size(); ++type) {
    const auto takes = [&](const Transmission& other) { return BandOf(other.dci).Overlaps(bands()[type]); };
    if (std::none_of(taken.begin(), taken.end(), takes)) report_.usable->push_back({type});
  }
}

// Lists the periodic devices whose next sample is not due by `slot`. The size in a buffer status report is too old to
// use, but the period of those reports tells when the next sample comes.
void Uplink::ReportEmpty(Slot slot) {
  auto& empty = report_.empty_source_ids;
  for (const auto& [rnti, device] : devices_) {
    if (device.buffer.IsEmpty(slot) && std::count(empty.begin(), empty.end(), rnti) == 0) empty.push_back(rnti);
  }
}

// A retransmission carries a sample that is 7 ms older than a new grant's could be. That pays only if the device has
// no newer one, or if none is likely to get through. RLC drops a piece that comes after a later one.
bool Uplink::WorthRetransmitting(const Transmission& failed, Slot slot) {
  if (!settings_.harq || failed.retransmissions == kMaxRetransmissions || !failed.whole) return false;
  const uint16_t rnti = failed.dci.m_rnti;
  if (!failed.assigned || devices_.at(rnti).buffer.IsSlow()) return true;
  double all_fail = 1;
  for (auto later = in_flight_.upper_bound(slot - HARQ_PERIOD); later != in_flight_.end(); ++later) {
    for (const Transmission& other : later->second) {
      if (other.dci.m_rnti == rnti && other.retransmissions == 0) all_fail *= 1 - other.success;
    }
  }
  return all_fail > kRetransmitAbove;
}

}  // namespace swim::lte
