cmake_minimum_required(VERSION 3.21)
project(SwimClient VERSION 1.1 LANGUAGES CXX)

option(SWIM_BUILD_TESTS "Build the tests, which need doctest and protobuf" OFF)
if(PROJECT_IS_TOP_LEVEL AND NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

include(CMakePackageConfigHelpers)
include(GNUInstallDirs)
include(cmake/dependencies.cmake)
option(SWIM_WITH_GRPC "Build swim::client beside swim::socket" ${SWIM_GRPC_FOUND})
if(SWIM_WITH_GRPC AND NOT SWIM_GRPC_FOUND)
  message(FATAL_ERROR "gRPC is missing; install the Debian packages libgrpc++-dev and pkg-config")
endif()

add_library(swim_common OBJECT
  src/backlog.cc src/c_api.cc src/connector.cc src/gateway.cc src/ledger.cc src/session.cc src/slot_unwrapper.cc
  src/socket_stream.cc src/wire.cc)
set_target_properties(swim_common PROPERTIES POSITION_INDEPENDENT_CODE ON CXX_EXTENSIONS OFF)
target_compile_features(swim_common PRIVATE cxx_std_17)
target_include_directories(swim_common PRIVATE include)

# The library swim::NAME, and its file for pkg-config.
function(add_swim_library name requires)
  add_library(swim_${name} STATIC $<TARGET_OBJECTS:swim_common> ${ARGN})
  add_library(swim::${name} ALIAS swim_${name})
  set_target_properties(swim_${name} PROPERTIES EXPORT_NAME ${name} POSITION_INDEPENDENT_CODE ON CXX_EXTENSIONS OFF)
  target_compile_features(swim_${name} PRIVATE cxx_std_17)
  target_include_directories(swim_${name} PUBLIC
    $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include> $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
  # A project in C alone would not link the C++ runtime.
  target_link_libraries(swim_${name} PRIVATE Threads::Threads INTERFACE $<$<LINK_LANGUAGE:C>:stdc++> m)
  file(RELATIVE_PATH prefix ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig ${CMAKE_INSTALL_PREFIX})
  configure_file(cmake/swim.pc.in swim-${name}.pc @ONLY)
  install(TARGETS swim_${name} EXPORT targets)
  install(FILES ${CMAKE_CURRENT_BINARY_DIR}/swim-${name}.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
endfunction()

add_swim_library(socket "" src/without_grpc.cc)
if(SWIM_WITH_GRPC)
  add_swim_library(client grpc++ src/access.cc src/grpc_client.cc)
  target_link_libraries(swim_client PRIVATE PkgConfig::SWIM_GRPC)
  target_compile_features(swim_client INTERFACE cxx_std_17)
else()
  message(STATUS "Without gRPC, only swim::socket is built")
endif()

set(package_folder ${CMAKE_INSTALL_LIBDIR}/cmake/SwimClient)
write_basic_package_version_file(SwimClientConfigVersion.cmake COMPATIBILITY SameMajorVersion)
install(DIRECTORY include/ TYPE INCLUDE)
install(EXPORT targets NAMESPACE swim:: DESTINATION ${package_folder})
install(FILES cmake/SwimClientConfig.cmake cmake/dependencies.cmake
  ${CMAKE_CURRENT_BINARY_DIR}/SwimClientConfigVersion.cmake DESTINATION ${package_folder})

if(SWIM_BUILD_TESTS)
  add_subdirectory(tests)
endif()
