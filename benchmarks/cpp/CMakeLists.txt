cmake_minimum_required(VERSION 3.21)
project(SwimBenchmarks LANGUAGES CXX)

set(library ${CMAKE_CURRENT_SOURCE_DIR}/../../integrations/cpp)
add_subdirectory(${library} client)
include(${library}/cmake/dependencies.cmake)
pkg_check_modules(SWIM_PROTOBUF REQUIRED IMPORTED_TARGET protobuf)

add_executable(mac bare_stream.cc mac.cc radio.cc)
add_executable(empty_server empty_server.cc)
foreach(program mac empty_server)
  target_include_directories(${program} PRIVATE ${library}/src)
  target_link_libraries(${program} PRIVATE swim::client PkgConfig::SWIM_GRPC PkgConfig::SWIM_PROTOBUF)
endforeach()
