# Each program is run by test_programs.py.
foreach(name no_allocation firmware random optimiser)
  add_executable(${name} ${name}.cpp)
  target_link_libraries(${name} PRIVATE kalmanac_headers)
  target_compile_options(${name} PRIVATE -O1)
  set_target_properties(${name} PROPERTIES RUNTIME_OUTPUT_DIRECTORY "${KALMANAC_TEST_DIR}")
endforeach()
target_compile_options(optimiser PRIVATE -fno-exceptions -fno-rtti)
target_compile_options(firmware PRIVATE -fno-exceptions -fno-rtti -Wdouble-promotion)
