// The address and secrets that the options name, read and checked.
#pragma once

#include <string>
#include <utility>
#include <vector>

#include "swim/gateway.h"

namespace swim {

struct Access {
  std::string target;
  // In PEM form. Without an authority there is no TLS.
  std::string authority;
  std::string certificate;
  std::string key;
  std::vector<std::pair<std::string, std::string>> metadata;  // of every call
};

// Throws std::invalid_argument if the options cannot work.
Access read_access(const Options& options, const std::string& cell);

}  // namespace swim
