find_package(doctest REQUIRED)

# The first block of each language in docs/cpp.md, as a project of its own. `check` builds it on the installed package.
set(page ${PROJECT_SOURCE_DIR}/../../docs/cpp.md)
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
  main.cc faults_test.cc gateway_test.cc mac.cc server.cc session_test.cc slot_unwrapper_test.cc wire_test.cc)
target_include_directories(swim_tests PRIVATE ../src)
target_include_directories(swim_tests SYSTEM PRIVATE ${generated})
target_compile_definitions(swim_tests PRIVATE DOCS_GATEWAY="$<TARGET_FILE:docs_gateway>")
target_link_libraries(swim_tests PRIVATE swim::client doctest::doctest)
add_dependencies(swim_tests docs_gateway)
