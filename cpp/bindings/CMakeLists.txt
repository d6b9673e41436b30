pybind11_add_module(_core NO_EXTRAS module.cpp models.cpp callbacks.cpp drivers.cpp stream.cpp
                    studies.cpp diff.cpp optimize.cpp identify.cpp fitting.cpp
                    longmemory.cpp)
target_include_directories(_core PRIVATE ../engine)
target_link_libraries(_core PRIVATE kalmanac_headers Python::NumPy)
target_compile_options(_core PRIVATE -O2 -fno-math-errno -fno-tree-vectorize)
# Most of each file's time goes on pybind11 itself, so they are compiled a few at a time.
set_target_properties(_core PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 6)
install(TARGETS _core DESTINATION kalmanac)
