// The Age of Information at the receiving application: now, less the time at which its freshest sample was made.
#pragma once

#include <algorithm>
#include <cstddef>
#include <vector>

namespace scenario {

// Integrates each device's age exactly. Times are in ms.
class AgeMeter {
 public:
  // Every age is 0 at `start`.
  AgeMeter(size_t devices, double start) : devices_(devices, {start, start, 0}), since_(start) {}

  void Receive(size_t device, double made, double now) {
    devices_[device].Advance(now);
    devices_[device].made = std::max(devices_[device].made, made);
  }

  // Each device's mean age since the last call.
  std::vector<double> TakeMeans(double now) {
    std::vector<double> means;
    for (Device& device : devices_) {
      device.Advance(now);
      means.push_back(device.area / (now - since_));
      device.area = 0;
    }
    since_ = now;
    return means;
  }

 private:
  struct Device {
    double made;
    double counted_until;
    double area;

    void Advance(double now) {
      area += (now - counted_until) * ((now + counted_until) / 2 - made);
      counted_until = now;
    }
  };

  std::vector<Device> devices_;
  double since_;
};

}  // namespace scenario
