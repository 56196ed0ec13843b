find_package(doctest REQUIRED)
pkg_check_modules(SWIM_PROTOBUF REQUIRED IMPORTED_TARGET protobuf)
find_program(SWIM_PROTOC protoc REQUIRED)

# The library's own wire format is held against protobuf's.
cmake_path(SET root NORMALIZE ${PROJECT_SOURCE_DIR}/../..)
set(generated ${CMAKE_CURRENT_BINARY_DIR}/generated)
file(MAKE_DIRECTORY ${generated})
add_custom_command(
  OUTPUT ${generated}/scheduler/v1/scheduler.pb.cc ${generated}/scheduler/v1/scheduler.pb.h
  COMMAND ${SWIM_PROTOC} --experimental_allow_proto3_optional -I${root}/proto --cpp_out=${generated}
    scheduler/v1/scheduler.proto
  DEPENDS ${root}/proto/scheduler/v1/scheduler.proto
  VERBATIM)
add_custom_target(swim_messages DEPENDS ${generated}/scheduler/v1/scheduler.pb.h)

# The first block of each language in docs/cpp.md, as a project of its own. `check` builds it on the installed package.
set(page ${root}/docs/cpp.md)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${page})
file(READ ${page} text)
function(extract language file)
  string(REGEX MATCH "```${language}\n([^`]*)```" block "${text}")
  file(CONFIGURE OUTPUT docs/${file} CONTENT "@CMAKE_MATCH_1@" @ONLY)
endfunction()
extract(cpp gateway.cc)
extract(cmake CMakeLists.txt)
add_executable(docs_gateway ${CMAKE_CURRENT_BINARY_DIR}/docs/gateway.cc)
target_link_libraries(docs_gateway PRIVATE swim::client)

add_executable(swim_tests
  main.cc c_api_test.cc exchanges_test.cc faults_test.cc gateway_test.cc mac.cc server.cc session_test.cc
  slot_unwrapper_test.cc wire_test.cc ${generated}/scheduler/v1/scheduler.pb.cc)
target_include_directories(swim_tests PRIVATE ../src)
target_include_directories(swim_tests SYSTEM PRIVATE ${generated})
target_compile_definitions(swim_tests PRIVATE
  DOCS_GATEWAY="$<TARGET_FILE:docs_gateway>" EXCHANGES="${root}/tests/client/exchanges.txt")
target_link_libraries(swim_tests PRIVATE swim::client doctest::doctest PkgConfig::SWIM_PROTOBUF)
target_link_options(swim_tests PRIVATE -Wl,--wrap=setsockopt)
add_dependencies(swim_tests docs_gateway swim_messages)
