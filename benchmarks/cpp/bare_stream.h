// A gRPC stream at its quickest: one thread writes and then blocks in a read. No MAC can work like this. It is the
// baseline without the second thread that the library needs in order never to block.
#pragma once

#include <memory>
#include <string>

#include "swim/messages.h"

class BareStream {
 public:
  explicit BareStream(const std::string& target);
  ~BareStream();
  BareStream(const BareStream&) = delete;
  BareStream& operator=(const BareStream&) = delete;

  const swim::Assignment& decide(const swim::Report& report);

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};
