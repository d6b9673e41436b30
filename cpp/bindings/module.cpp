// The module kalmanac._core. It is compiled once, and reaches the kernels through an Engine.
#define KALMANAC_IMPORTS_NUMPY
#include "bindings.hpp"
#include "fast_arguments.hpp"

namespace kalmanac::bindings {
namespace {

py::list instruction_sets() {
  py::list names;
#if defined(__x86_64__)
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) {
    names.append("avx512");
  }
  if (avx2) names.append("avx2");
#endif
  names.append("baseline");
  return names;
}

}  // namespace

PYBIND11_MODULE(_core, module) {
  if (_import_array() < 0) throw py::error_already_set();
  module.def("instruction_sets", instruction_sets);
  module.def("widths", [](py::handle engine) {
    return py::make_tuple(engine_in(engine).lanes, engine_in(engine).pack);
  });
  bind_models(module);
  bind_polynomial(module);
  bind_drivers(module);
  bind_diff(module);
  bind_fitting(module);
  bind_identify(module);
  bind_longmemory(module);
  bind_neural(module);
  bind_control(module);
  bind_optimize(module);
  bind_stream(module);
  bind_studies(module);
}

}  // namespace kalmanac::bindings
