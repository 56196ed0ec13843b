// Calls and streams for one cell, as bytes. Only grpc_client.cc sees gRPC. Safe to share between threads.
#pragma once

#include <memory>
#include <string>

#include "stream.h"
#include "swim/gateway.h"

namespace swim {

class GrpcClient {
 public:
  // Throws std::invalid_argument if the options cannot work.
  GrpcClient(const Options& options, const std::string& cell);
  ~GrpcClient();
  GrpcClient(const GrpcClient&) = delete;
  GrpcClient& operator=(const GrpcClient&) = delete;

  // Waits for the response.
  Status call(const std::string& method, const std::string& request, std::string& response);
  std::unique_ptr<Stream> open_stream();
  // Ends the calls under way, and fails all later ones.
  void cancel_calls();

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace swim
