cmake_minimum_required(VERSION 3.21)
project(SwimClient VERSION 1.0 LANGUAGES CXX)

option(SWIM_BUILD_TESTS "Build the tests, which need doctest" OFF)
if(PROJECT_IS_TOP_LEVEL AND NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

include(CMakePackageConfigHelpers)
include(GNUInstallDirs)
include(cmake/dependencies.cmake)
find_program(SWIM_PROTOC protoc)
if(NOT SWIM_PROTOC)
  message(FATAL_ERROR "protoc is missing; install the Debian package protobuf-compiler")
endif()

cmake_path(SET proto_root NORMALIZE ${CMAKE_CURRENT_SOURCE_DIR}/../../proto)
set(generated ${CMAKE_CURRENT_BINARY_DIR}/generated)
file(MAKE_DIRECTORY ${generated})
add_custom_command(
  OUTPUT ${generated}/scheduler/v1/scheduler.pb.cc ${generated}/scheduler/v1/scheduler.pb.h
  COMMAND ${SWIM_PROTOC} -I${proto_root} --cpp_out=${generated} scheduler/v1/scheduler.proto
  DEPENDS ${proto_root}/scheduler/v1/scheduler.proto
  VERBATIM)
add_custom_target(swim_messages DEPENDS ${generated}/scheduler/v1/scheduler.pb.h)

add_library(swim_client STATIC
  src/access.cc src/connector.cc src/gateway.cc src/grpc_client.cc src/ledger.cc src/session.cc
  src/slot_bytes.cc src/slot_unwrapper.cc src/socket_stream.cc src/wire.cc ${generated}/scheduler/v1/scheduler.pb.cc)
add_dependencies(swim_client swim_messages)
add_library(swim::client ALIAS swim_client)
set_target_properties(swim_client PROPERTIES EXPORT_NAME client POSITION_INDEPENDENT_CODE ON CXX_EXTENSIONS OFF)
target_compile_features(swim_client PUBLIC cxx_std_17)
target_include_directories(swim_client PUBLIC
  $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include> $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
target_include_directories(swim_client SYSTEM PRIVATE ${generated})
target_link_libraries(swim_client PRIVATE PkgConfig::SWIM_GRPC Threads::Threads)

set(package_folder ${CMAKE_INSTALL_LIBDIR}/cmake/SwimClient)
write_basic_package_version_file(SwimClientConfigVersion.cmake COMPATIBILITY SameMajorVersion)
install(TARGETS swim_client EXPORT targets)
install(DIRECTORY include/ TYPE INCLUDE)
install(EXPORT targets NAMESPACE swim:: DESTINATION ${package_folder})
install(FILES cmake/SwimClientConfig.cmake cmake/dependencies.cmake
  ${CMAKE_CURRENT_BINARY_DIR}/SwimClientConfigVersion.cmake DESTINATION ${package_folder})

if(SWIM_BUILD_TESTS)
  add_subdirectory(tests)
endif()
