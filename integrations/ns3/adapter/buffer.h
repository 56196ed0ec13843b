// The base station's model of a device's buffer, from its buffer status reports and the grants that it was given.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

namespace swim::lte {

constexpr int kSmallestGrantBytes = 8;  // ns-3's devices leave a smaller grant unused

class Buffer {
 public:
  explicit Buffer(int sample_bytes) : sample_bytes_(sample_bytes) {}

  // Takes in a buffer status report, and updates the estimate of the sampling period. A device reports whenever a
  // packet enters its buffer, so the gaps between reports are those between samples.
  void RecordStatus(uint64_t slot, int bytes) {
    reported_bytes_ = bytes;
    if (last_status_ > 0) {
      const uint64_t gap = slot - last_status_;
      sample_gap_ += kGapStep * (static_cast<double>(gap) - sample_gap_);
      equal_gaps_ = gap == last_gap_ ? equal_gaps_ + 1 : 0;
      last_gap_ = gap;
    }
    last_status_ = slot;
  }

  // Models how RLC fills a grant: first with the rest of a sample that it has begun, and then with the next sample.
  // Returns whether the grant carries the end of a sample.
  bool Fill(int grant_bytes) {
    if (grant_bytes < kSmallestGrantBytes) return false;
    int room = grant_bytes - kHeaderBytes;
    const bool ends_rest = rest_bytes_ > 0 && rest_bytes_ <= room;
    if (rest_bytes_ > 0) {
      room -= rest_bytes_;
      rest_bytes_ = std::max(-room, 0);
      room -= kHeaderBytes;
    }
    if (room > 0 && AlwaysHasOneSample()) rest_bytes_ = std::max(sample_bytes_ - kHeaderBytes - room, 0);
    return ends_rest || rest_bytes_ == 0;
  }

  // True of a device that samples in about every slot and keeps only the latest. Only then is it known what each
  // grant will carry, so that a sample can be sent in pieces.
  [[nodiscard]] bool AlwaysHasOneSample() const {
    return sample_gap_ < kEverySlotGap && reported_bytes_ <= kMaxLatestOnlySamples * sample_bytes_;
  }

  [[nodiscard]] bool InMidSample() const { return rest_bytes_ > 0; }

  // Records a grant's slot, and whether it has room for the whole expected backlog.
  void NoteGrant(uint64_t slot, int grant_bytes) {
    drained_ = grant_bytes >= std::floor(Backlog(slot)) * sample_bytes_;
    last_grant_ = slot;
  }

  // The samples that a queue is expected to hold: those generated since its last grant, or those last reported if more.
  [[nodiscard]] double Backlog(uint64_t slot) const {
    if (reported_bytes_ <= sample_bytes_ && IsSlow()) return 1;
    const double generated = std::clamp(SamplesSinceGrant(slot), 1.0, kMaxUnreportedSamples);
    return std::max(static_cast<double>(reported_bytes_) / sample_bytes_, generated);
  }

  // True if a grant for `slot` would find nothing: the last one had room for all, and the next sample is not yet due.
  [[nodiscard]] bool IsEmpty(uint64_t slot) const { return IsPeriodic() && drained_ && SamplesSinceGrant(slot) == 0; }

  // True of a device that gets a grant for each sample, and has no new one by the time of a retransmission.
  [[nodiscard]] bool IsSlow() const { return sample_gap_ > kSlowGap; }

 private:
  [[nodiscard]] bool IsPeriodic() const { return equal_gaps_ >= kEqualGaps && last_gap_ > 0; }

  // The samples generated between the last grant and `slot`. It is exact for a periodic device, and otherwise a mean.
  [[nodiscard]] double SamplesSinceGrant(uint64_t slot) const {
    if (!IsPeriodic()) return static_cast<double>(slot - last_grant_) / sample_gap_;
    const auto periods = [&](uint64_t until) {
      return std::floor((static_cast<double>(until + kStatusLag) - static_cast<double>(last_status_)) /
                        static_cast<double>(last_gap_));
    };
    return periods(slot) - periods(last_grant_);
  }

  // Slots from the first one that can carry a sample until the sample's status report arrives.
  static constexpr uint64_t kStatusLag = 1;
  // This many repeats of a gap in a row make a device periodic. Random samples seldom have so many.
  static constexpr uint64_t kEqualGaps = 4;
  // RLC's header for each sample in a transport block. `sample_bytes` includes it.
  static constexpr int kHeaderBytes = 2;
  // Slots. A device with a longer mean gap is slow. A retransmission comes after 7 slots.
  static constexpr double kSlowGap = 10;
  // Slots. A device with a shorter mean gap samples in about every slot.
  static constexpr double kEverySlotGap = 1.5;
  // A device that keeps only its latest sample reports at most that one and the rest of one that it has begun.
  static constexpr int kMaxLatestOnlySamples = 2;
  // The weight of a new gap in the moving average, which then follows a change within a few samples.
  static constexpr double kGapStep = 0.25;
  // Slots. The mean gap starts above kSlowGap, so a new device counts as slow.
  static constexpr double kInitialGap = 20;
  // The most samples that are assumed without a report. A longer queue shows in the device's reports.
  static constexpr double kMaxUnreportedSamples = 3;

  int sample_bytes_;
  int reported_bytes_ = 0;
  int rest_bytes_ = 0;        // what is left of a sample that has been sent in part
  uint64_t last_status_ = 0;  // the slot of the last status report
  uint64_t last_gap_ = 0;
  uint64_t equal_gaps_ = 0;
  uint64_t last_grant_ = 0;
  bool drained_ = false;             // whether the last grant had room for the whole backlog
  double sample_gap_ = kInitialGap;  // the mean slots between samples
};

}  // namespace swim::lte
