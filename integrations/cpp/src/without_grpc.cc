// Replaces grpc_client.cc in the library that is built without gRPC.
#include "grpc_client.h"

namespace swim {

std::unique_ptr<GrpcClient> new_grpc_client(const Options&, const std::string&) { return nullptr; }

}  // namespace swim
