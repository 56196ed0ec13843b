cmake_minimum_required(VERSION 3.18)
project(SwimNs3 LANGUAGES CXX)

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)

# An installed client library if there is one, and else the one beside this folder.
find_package(SwimClient QUIET)
if(NOT TARGET swim::client)
  add_subdirectory(../cpp client EXCLUDE_FROM_ALL)
endif()

# Debian's pkg-config files for ns-3 are broken, so the libraries are found by name. For an ns-3 of your own,
# give its prefix in CMAKE_PREFIX_PATH. Debian's CMake would pass over its lib64.
find_path(NS3_INCLUDE ns3/lte-helper.h REQUIRED)
set(versions "")
foreach(minor RANGE 37 60)
  list(PREPEND versions .${minor})
endforeach()
foreach(module lte spectrum propagation mobility internet network core)
  set(names ns3-${module})
  foreach(version ${versions})
    list(APPEND names ns3${version}-${module} ns3${version}-${module}-default ns3${version}-${module}-optimized)
  endforeach()
  find_library(NS3_${module} NAMES ${names} NAMES_PER_DIR HINTS ${NS3_INCLUDE}/../lib64 REQUIRED)
  list(APPEND ns3_libraries ${NS3_${module}})
endforeach()

# Objects, not an archive: a program that selects the scheduler by name alone would drop it from an archive.
add_library(swim-ns3 OBJECT
  adapter/link_adaptation.cc
  adapter/placement.cc
  adapter/swim_ff_mac_scheduler.cc
  adapter/tuned_rr_ff_mac_scheduler.cc
  adapter/uplink.cc)
add_library(swim::ns3 ALIAS swim-ns3)
target_compile_features(swim-ns3 PUBLIC cxx_std_20)
target_compile_options(swim-ns3 PRIVATE -Wall -Wextra)
target_include_directories(swim-ns3 PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
target_include_directories(swim-ns3 SYSTEM PUBLIC ${NS3_INCLUDE})
target_link_libraries(swim-ns3 PUBLIC swim::client ${ns3_libraries})
# In PyPI's wheel, the config store names functions of GTK that nothing here calls.
target_link_options(swim-ns3 INTERFACE LINKER:--allow-shlib-undefined)

add_executable(lte-sensors scenario/main.cc)
target_compile_options(lte-sensors PRIVATE -Wall -Wextra)
target_link_libraries(lte-sensors PRIVATE swim::ns3)

add_executable(handover tests/handover.cc)
target_link_libraries(handover PRIVATE swim::ns3)
