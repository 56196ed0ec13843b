// File descriptors that close themselves, and waiting for them.
#pragma once

#include <poll.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <chrono>
#include <system_error>

namespace swim {

using Clock = std::chrono::steady_clock;

// Owns a file descriptor, and closes it.
class Descriptor {
 public:
  // Takes the result of the call that made it, and throws std::system_error if that failed.
  explicit Descriptor(int number) : number_(number) {
    if (number < 0) throw std::system_error(errno, std::generic_category(), "cannot open a file descriptor");
  }
  ~Descriptor() { ::close(number_); }
  Descriptor(const Descriptor&) = delete;
  Descriptor& operator=(const Descriptor&) = delete;

  [[nodiscard]] int number() const { return number_; }

 private:
  int number_;
};

// Wakes another thread without taking a lock. The descriptor is readable from `signal` until `clear`.
class WakeUp : public Descriptor {
 public:
  WakeUp() : Descriptor(::eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)) {}

  void signal() const { ::eventfd_write(number(), 1); }
  void clear() const {
    eventfd_t signals = 0;
    ::eventfd_read(number(), &signals);
  }
};

// Waits until either descriptor is readable, a POSIX signal interrupts, or the deadline comes. Returns false only if
// the deadline had passed before the call, so the caller must check its own condition and call again.
inline bool wait_readable(Clock::time_point deadline, int first, int second = -1) {
  const auto left = deadline - Clock::now();
  if (left <= Clock::duration::zero()) return false;
  const auto seconds = std::chrono::duration_cast<std::chrono::seconds>(left);
  const timespec timeout{seconds.count(), std::chrono::nanoseconds(left - seconds).count()};
  std::array<pollfd, 2> watched{{{first, POLLIN, 0}, {second, POLLIN, 0}}};
  ::ppoll(watched.data(), watched.size(), &timeout, nullptr);
  return true;
}

// The time at which a timeout that starts now will end.
inline Clock::time_point deadline_after(std::chrono::nanoseconds timeout) {
  // Longer timeouts count as a year, so that nanoseconds::max() cannot overflow the sum.
  constexpr std::chrono::nanoseconds kMaxTimeout = std::chrono::hours(24 * 365);
  return Clock::now() + std::min(timeout, kMaxTimeout);
}

}  // namespace swim
