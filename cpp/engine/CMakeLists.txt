# The kernels are vectorised by hand; the compiler's own attempts only slow the build.
set(engine_flags -fno-math-errno -fno-tree-vectorize -ffp-contract=fast)
set(kernel_flags -fno-exceptions -fno-rtti)
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  # Unroll the fixed sizes fully, copy no other loop, and keep short copies in registers.
  list(APPEND kernel_flags --param=max-completely-peeled-insns=8000 --param=max-peel-branches=1000
       -fno-unswitch-loops -fno-split-loops -fno-tree-loop-distribute-patterns)
endif()

# On Skylake, a jump across a 32-byte boundary drops its code from the decoded cache.
include(CheckCXXCompilerFlag)
check_cxx_compiler_flag(-Wa,-mbranches-within-32B-boundaries KALMANAC_ALIGNS_BRANCHES)
if(KALMANAC_ALIGNS_BRANCHES)
  list(APPEND engine_flags -Wa,-mbranches-within-32B-boundaries)
endif()

# GCC copies a struct in 128-bit pieces under AVX2, and the next 256-bit load must then wait for
# memory. Under AVX-512, a 512-bit copy in a single run's code would lower the clock.
check_cxx_compiler_flag("-mmove-max=256 -mstore-max=256" KALMANAC_LIMITS_COPIES)
if(KALMANAC_LIMITS_COPIES)
  set(copies_of_256_bits -mmove-max=256 -mstore-max=256)
  set_source_files_properties(single.cpp PROPERTIES COMPILE_OPTIONS "${copies_of_256_bits}")
endif()

if(KALMANAC_SANITIZE)
  list(APPEND kernel_flags -fno-inline)  # instrumented and inlined, each file takes minutes
endif()

set(kernel_sources kernels_ud.cpp kernels_sqrt.cpp kernels_joseph.cpp)
set_source_files_properties(${kernel_sources} PROPERTIES COMPILE_OPTIONS "${kernel_flags}")

function(add_engine isa)
  set(module _engine_${isa})
  python_add_library(${module} MODULE WITH_SOABI
                     ${kernel_sources} models.cpp single.cpp lanes.cpp module.cpp)
  target_link_libraries(${module} PRIVATE kalmanac_headers)
  target_compile_options(${module} PRIVATE ${engine_flags} ${ARGN})
  target_compile_definitions(${module} PRIVATE KALMANAC_MODULE=${module} EIGEN_DONT_VECTORIZE)
  install(TARGETS ${module} DESTINATION kalmanac)
endfunction()

if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_engine(avx512 -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl -mavx512bw -mprefer-vector-width=256)
  add_engine(avx2 -mavx2 -mfma ${copies_of_256_bits})
  add_engine(baseline -DKALMANAC_FALLBACK)
else()
  add_engine(baseline)
endif()
