# The version is the Python package's own. It serves a request for an earlier one with the same
# major number, and before 1.0 with the same minor number too.
file(STRINGS "${CMAKE_CURRENT_LIST_DIR}/../__init__.py" _kalmanac_line REGEX "^__version__ = ")
string(REGEX MATCH "([0-9]+)\\.([0-9]+)(\\.[0-9]+)*" PACKAGE_VERSION "${_kalmanac_line}")
set(_kalmanac_oldest "${CMAKE_MATCH_1}")
if(CMAKE_MATCH_1 EQUAL 0)
  set(_kalmanac_oldest "0.${CMAKE_MATCH_2}")
endif()

set(PACKAGE_VERSION_COMPATIBLE FALSE)
if(PACKAGE_VERSION VERSION_LESS PACKAGE_FIND_VERSION)
  # It is older than the request, or than the start of the range.
elseif(PACKAGE_FIND_VERSION_RANGE)
  if(PACKAGE_VERSION VERSION_LESS PACKAGE_FIND_VERSION_MAX
     OR (PACKAGE_VERSION VERSION_EQUAL PACKAGE_FIND_VERSION_MAX
         AND PACKAGE_FIND_VERSION_RANGE_MAX STREQUAL "INCLUDE"))
    set(PACKAGE_VERSION_COMPATIBLE TRUE)
  endif()
elseif(NOT PACKAGE_FIND_VERSION VERSION_LESS _kalmanac_oldest)
  set(PACKAGE_VERSION_COMPATIBLE TRUE)
  if(PACKAGE_FIND_VERSION VERSION_EQUAL PACKAGE_VERSION)
    set(PACKAGE_VERSION_EXACT TRUE)
  endif()
endif()
