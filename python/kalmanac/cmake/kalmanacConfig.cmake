# find_package(kalmanac) gives the header-only target kalmanac::kalmanac.
if(NOT TARGET kalmanac::kalmanac)
  get_filename_component(_kalmanac_include "${CMAKE_CURRENT_LIST_DIR}/../include" ABSOLUTE)
  if(NOT EXISTS "${_kalmanac_include}")  # a source tree
    get_filename_component(_kalmanac_include "${CMAKE_CURRENT_LIST_DIR}/../../../cpp/include" ABSOLUTE)
  endif()
  add_library(kalmanac::kalmanac INTERFACE IMPORTED)
  set_target_properties(kalmanac::kalmanac PROPERTIES
    INTERFACE_INCLUDE_DIRECTORIES "${_kalmanac_include}"
    INTERFACE_COMPILE_FEATURES cxx_std_17)
  unset(_kalmanac_include)
endif()
