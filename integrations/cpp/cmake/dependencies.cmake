# For this project, and for those that find its package. Debian's CMake files for gRPC would need its code generators.
find_package(Threads REQUIRED)
find_package(PkgConfig QUIET)
if(PKG_CONFIG_FOUND)
  pkg_check_modules(SWIM_GRPC QUIET IMPORTED_TARGET grpc++)
endif()
