// Stands in for grpc_client.cc in the library for the socket alone.
#include "grpc_client.h"

namespace swim {

std::unique_ptr<GrpcClient> new_grpc_client(const Options&, const std::string&) { return nullptr; }

}  // namespace swim
