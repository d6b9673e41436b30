# The kernels are vectorised by hand; the compiler's own attempts only slow the build.
set(engine_flags -fno-math-errno -fno-tree-vectorize -ffp-contract=fast)
set(kernel_flags -fno-exceptions -fno-rtti)
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  # Unroll the fixed sizes fully, copy no other loop, and keep short copies in registers.
  list(APPEND kernel_flags --param=max-completely-peeled-insns=8000 --param=max-peel-branches=1000
       -fno-unswitch-loops -fno-split-loops -fno-tree-loop-distribute-patterns)
endif()

function(add_engine isa)
  set(module _engine_${isa})
  python_add_library(${module} MODULE WITH_SOABI module.cpp drivers.cpp models.cpp)
  target_link_libraries(${module} PRIVATE kalmanac_headers)
  target_compile_options(${module} PRIVATE ${engine_flags} ${ARGN})
  target_compile_definitions(${module} PRIVATE KALMANAC_MODULE=${module} EIGEN_DONT_VECTORIZE)
  foreach(form Ud Sqrt Joseph)
    set(kernels kernels_${isa}_${form})
    add_library(${kernels} OBJECT kernels.cpp)
    target_link_libraries(${kernels} PRIVATE kalmanac_headers)
    target_compile_options(${kernels} PRIVATE ${engine_flags} ${kernel_flags} ${ARGN})
    target_compile_definitions(${kernels} PRIVATE KALMANAC_FORM=${form}Form)
    target_link_libraries(${module} PRIVATE ${kernels})
  endforeach()
  install(TARGETS ${module} DESTINATION kalmanac)
endfunction()

add_engine(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_engine(avx2 -mavx2 -mfma)
  add_engine(avx512 -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl -mavx512bw
             -mprefer-vector-width=256)
endif()
