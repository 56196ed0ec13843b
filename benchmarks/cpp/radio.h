// A cell's uplink, which makes reports as a real MAC's are: outcomes with sample ages and channel types in each, and a
// measurement of every source on every channel type in each tenth. Two radios that play the same grants make the same
// reports.
#pragma once

#include <istream>
#include <random>
#include <vector>

#include "swim/messages.h"

// The cell and its links, which fade. They are worked out ahead, to keep that cost out of the slots.
struct Links {
  // Reads: the number of channel types and each one's count; the number of groups and each one's weight and learning;
  // the number of sources and each one's group and true success probabilities. The scheduler is not told those.
  explicit Links(std::istream& input);

  swim::Cell cell;
  std::vector<swim::SourceId> source_ids;  // 0, 1, 2 and so on
  // For each step of the fading, a row for each source with a value for each channel type.
  std::vector<std::vector<float>> success;
  std::vector<std::vector<float>> quality;
};

class Radio {
 public:
  explicit Radio(const Links& links) : links_(links), delivered_(links.source_ids.size()) {}

  // Valid until the next call.
  const swim::Report& report(swim::Slot slot);
  void transmit(swim::Slot slot, const std::vector<swim::Grant>& grants);

 private:
  const Links& links_;
  std::vector<swim::Slot> delivered_;  // the generation time of each source's last delivered sample
  std::vector<swim::Outcome> outcomes_;
  swim::Report report_;
  std::minstd_rand random_;
};
