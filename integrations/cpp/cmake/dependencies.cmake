# For this project, and for those that find its package. Debian's CMake files for gRPC would need its code generators.
find_package(Threads REQUIRED)
find_package(PkgConfig REQUIRED)
pkg_check_modules(SWIM_GRPC QUIET IMPORTED_TARGET grpc++ protobuf)
if(NOT SWIM_GRPC_FOUND)
  message(FATAL_ERROR "gRPC or protobuf is missing; install the Debian packages libgrpc++-dev and libprotobuf-dev")
endif()
