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

// Wakes another thread without taking a lock. It is readable from `ring` until `clear`.
class Bell : public Descriptor {
 public:
  Bell() : Descriptor(::eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)) {}

  void ring() const { ::eventfd_write(number(), 1); }
  void clear() const {
    eventfd_t rings = 0;
    ::eventfd_read(number(), &rings);
  }
};

// Until either descriptor is readable, or a signal comes, or the deadline. Returns false if that had passed already.
inline bool wait_readable(Clock::time_point deadline, int first, int second = -1) {
  const auto left = deadline - Clock::now();
  if (left <= Clock::duration::zero()) return false;
  const auto seconds = std::chrono::duration_cast<std::chrono::seconds>(left);
  const timespec timeout{seconds.count(), std::chrono::nanoseconds(left - seconds).count()};
  std::array<pollfd, 2> watched{{{first, POLLIN, 0}, {second, POLLIN, 0}}};
  ::ppoll(watched.data(), watched.size(), &timeout, nullptr);
  return true;
}

// A year at most, so that nanoseconds::max() cannot overflow.
inline Clock::time_point after(std::chrono::nanoseconds timeout) {
  return Clock::now() + std::min<std::chrono::nanoseconds>(timeout, std::chrono::hours(24 * 365));
}

}  // namespace swim
