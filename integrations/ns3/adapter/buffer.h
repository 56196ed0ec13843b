// What the base station knows of a device's buffer, from its status reports and from the grants that it was given.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

namespace swim::lte {

constexpr int kSmallestGrantBytes = 8;  // ns-3's devices leave a smaller one unused

class Buffer {
 public:
  explicit Buffer(int sample_bytes) : sample_bytes_(sample_bytes) {}

  // A device reports whenever a packet enters its buffer, so the gaps between reports are those between samples.
  void HearStatus(uint64_t slot, int bytes) {
    reported_bytes_ = bytes;
    if (last_status_ > 0) {
      const uint64_t gap = slot - last_status_;
      sample_gap_ += kGapStep * (static_cast<double>(gap) - sample_gap_);
      equal_gaps_ = gap == last_gap_ ? equal_gaps_ + 1 : 0;
      last_gap_ = gap;
    }
    last_status_ = slot;
  }

  // RLC fills a grant with the rest of a sample that it has begun, and then begins the next.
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
  [[nodiscard]] bool AlwaysHasOneSample() const { return sample_gap_ < 1.5 && reported_bytes_ <= 2 * sample_bytes_; }

  [[nodiscard]] bool InMidSample() const { return rest_bytes_ > 0; }

  void NoteGrant(uint64_t slot, int grant_bytes) {
    drained_ = grant_bytes >= std::floor(Backlog(slot)) * sample_bytes_;
    last_grant_ = slot;
  }

  // The samples that a queue is expected to hold: those made since its last grant, or those last reported if more.
  [[nodiscard]] double Backlog(uint64_t slot) const {
    if (reported_bytes_ <= sample_bytes_ && IsSlow()) return 1;
    const double made = std::clamp(MadeSinceGrant(slot), 1.0, kMostUnreported);
    return std::max(static_cast<double>(reported_bytes_) / sample_bytes_, made);
  }

  // True if a grant for `slot` would find nothing: the last one had room for all, and the next sample is not yet due.
  [[nodiscard]] bool IsEmpty(uint64_t slot) const { return IsPeriodic() && drained_ && MadeSinceGrant(slot) == 0; }

  // True of a device that gets a grant for each sample, and has no new one by the time of a retransmission.
  [[nodiscard]] bool IsSlow() const { return sample_gap_ > kSlowGap; }

 private:
  [[nodiscard]] bool IsPeriodic() const { return equal_gaps_ >= kEqualGaps && last_gap_ > 0; }

  // Exact for a periodic device, and else a mean.
  [[nodiscard]] double MadeSinceGrant(uint64_t slot) const {
    if (!IsPeriodic()) return static_cast<double>(slot - last_grant_) / sample_gap_;
    const auto periods = [&](uint64_t until) {
      return std::floor((static_cast<double>(until + kStatusLag) - static_cast<double>(last_status_)) /
                        static_cast<double>(last_gap_));
    };
    return periods(slot) - periods(last_grant_);
  }

  static constexpr uint64_t kStatusLag = 1;  // slots from the first that can carry a sample until its report is heard
  static constexpr uint64_t kEqualGaps = 4;  // in a row; random samples seldom have so many
  static constexpr int kHeaderBytes = 2;     // RLC's, for each sample in a block; `sample_bytes` includes it
  static constexpr double kSlowGap = 10;     // slots; a retransmission comes after 7
  static constexpr double kGapStep = 0.25;   // the mean gap follows a change within a few samples
  static constexpr double kMostUnreported = 3;  // samples; a longer queue shows in its reports

  int sample_bytes_;
  int reported_bytes_ = 0;
  int rest_bytes_ = 0;
  uint64_t last_status_ = 0;
  uint64_t last_gap_ = 0;
  uint64_t equal_gaps_ = 0;
  uint64_t last_grant_ = 0;
  bool drained_ = false;
  double sample_gap_ = 20;
};

}  // namespace swim::lte
