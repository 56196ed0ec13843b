// Reads and checks the gRPC address, the TLS files and the token that the options name.
#pragma once

#include <string>
#include <utility>
#include <vector>

#include "swim/gateway.h"

namespace swim {

struct Access {
  std::string target;
  // The contents of the three TLS files, in PEM form. Without a certificate authority there is no TLS.
  std::string authority;
  std::string certificate;
  std::string key;
  std::vector<std::pair<std::string, std::string>> metadata;  // the headers that every call carries
};

// Throws std::invalid_argument if the options cannot work.
Access read_access(const Options& options, const std::string& cell);

}  // namespace swim
