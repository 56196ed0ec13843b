// The Age of Information at the receiving application: the time since its freshest sample was generated.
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

  void Receive(size_t device, double generation_time, double now) {
    devices_[device].Advance(now);
    devices_[device].generation_time = std::max(devices_[device].generation_time, generation_time);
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
    double generation_time;
    double counted_until;
    double area;

    // Adds the integral of the age since the last call: the interval's length times the age at its middle.
    void Advance(double now) {
      area += (now - counted_until) * ((now + counted_until) / 2 - generation_time);
      counted_until = now;
    }
  };

  std::vector<Device> devices_;
  double since_;
};

}  // namespace scenario
