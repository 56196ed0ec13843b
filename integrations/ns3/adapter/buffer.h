// What the base station knows of a device's buffer, from its status reports and from the grants that it was given.
#pragma once

#include <algorithm>
#include <cstdint>

namespace swim::lte {

constexpr int kSmallestGrantBytes = 8;  // ns-3's devices leave a smaller one unused

class Buffer {
 public:
  explicit Buffer(int sample_bytes) : sample_bytes_(sample_bytes) {}

  // A device reports whenever a packet enters its buffer, so the gaps between reports are those between samples.
  void HearStatus(uint64_t slot, int bytes) {
    reported_bytes_ = bytes;
    if (last_status_ > 0) sample_gap_ += kGapStep * (static_cast<double>(slot - last_status_) - sample_gap_);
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
  void NoteGrant(uint64_t slot) { last_grant_ = slot; }
  // A queue holds what it has made since its last grant and perhaps one more, or what it last reported if that is more.
  [[nodiscard]] int Backlog(uint64_t slot) const {
    if (reported_bytes_ <= sample_bytes_ && sample_gap_ > kSlowGap) return sample_bytes_;
    const double made = std::min(static_cast<double>(slot - last_grant_) / sample_gap_, kMostUnreported);
    return std::max({reported_bytes_, sample_bytes_, static_cast<int>(made + 1.5) * sample_bytes_});
  }
  [[nodiscard]] double SampleGap() const { return sample_gap_; }  // in slots

 private:
  static constexpr int kHeaderBytes = 2;  // RLC's, for each sample in a block; `sample_bytes` includes it
  static constexpr double kSlowGap = 10;  // slots; a slower device gets a grant for each sample
  static constexpr double kGapStep = 0.25;
  static constexpr double kMostUnreported = 3;  // samples; a longer queue shows in its reports

  int sample_bytes_;
  int reported_bytes_ = 0;
  int rest_bytes_ = 0;
  uint64_t last_status_ = 0;
  uint64_t last_grant_ = 0;
  double sample_gap_ = 20;
};

}  // namespace swim::lte
