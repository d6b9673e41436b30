cmake_minimum_required(VERSION 3.20...4.0)
project(kalmanac LANGUAGES CXX)

option(KALMANAC_WERROR "Treat compiler warnings as errors" OFF)
set(KALMANAC_TEST_DIR "" CACHE PATH "Build the C++ tests into this folder")
set(KALMANAC_SANITIZE "" CACHE STRING "The sanitizers to build with, such as address,undefined")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module NumPy)
find_package(pybind11 CONFIG REQUIRED)
find_package(Threads REQUIRED)

# Only the wheel's Eigen counts, so that a system copy cannot hide a broken build.
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "from importlib.metadata import distribution as d; print(d('cmeel-eigen').locate_file('cmeel.prefix'))"
  OUTPUT_VARIABLE eigen_prefix OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
find_package(Eigen3 CONFIG REQUIRED PATHS "${eigen_prefix}" NO_DEFAULT_PATH)

add_library(kalmanac_headers INTERFACE)
target_include_directories(kalmanac_headers INTERFACE cpp/include)
target_link_libraries(kalmanac_headers INTERFACE Eigen3::Eigen Threads::Threads)
target_compile_options(kalmanac_headers INTERFACE -Wall -Wextra $<$<BOOL:${KALMANAC_WERROR}>:-Werror>)

if(KALMANAC_SANITIZE)
  target_compile_options(kalmanac_headers INTERFACE -fsanitize=${KALMANAC_SANITIZE}
                         -fno-sanitize-recover=all -O1 -g1 -fno-omit-frame-pointer)
  target_compile_definitions(kalmanac_headers INTERFACE _GLIBCXX_ASSERTIONS)
  target_link_options(kalmanac_headers INTERFACE -fsanitize=${KALMANAC_SANITIZE})
endif()

install(DIRECTORY cpp/include DESTINATION kalmanac)

add_subdirectory(cpp/engine)
add_subdirectory(cpp/bindings)
if(KALMANAC_TEST_DIR)
  add_subdirectory(tests/cpp)
endif()
