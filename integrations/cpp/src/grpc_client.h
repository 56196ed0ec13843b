// gRPC calls and streams for one cell, which carry encoded messages. Only grpc_client.cc includes gRPC's headers. A
// client is safe to share between threads.
#pragma once

#include <memory>
#include <string>

#include "stream.h"
#include "swim/gateway.h"

namespace swim {

class GrpcClient {
 public:
  GrpcClient() = default;
  virtual ~GrpcClient() = default;
  GrpcClient(const GrpcClient&) = delete;
  GrpcClient& operator=(const GrpcClient&) = delete;

  // Makes a unary call to this method of the scheduler's service, and waits for the response.
  virtual Status call(const std::string& method, const std::string& request, std::string& response) = 0;
  virtual std::unique_ptr<Stream> open_stream() = 0;
  // Ends the calls under way, and fails all later ones.
  virtual void cancel_calls() = 0;
};

// Returns null in the library that is built without gRPC. Throws std::invalid_argument if the options cannot work.
std::unique_ptr<GrpcClient> new_grpc_client(const Options& options, const std::string& cell);

}  // namespace swim
