// An engine is the kernels and drivers built for one instruction set.
//
// Each engine is its own shared library. Within one, the linker would merge inline functions across
// instruction sets, and the baseline path would end up running AVX-512 code.
#pragma once

#include "kalmanac/longmemory/job.hpp"
#include "kalmanac/neural/kernels.hpp"
#include "kalmanac/studies/job.hpp"

namespace kalmanac {

struct Engine {
  int lanes, pack;
  void (*run_series)(const ModelSpec&, const FilterSpec&, const SeriesJob&, bool in_lanes);
  Stream* (*open_stream)(const ModelSpec&, const FilterSpec&, int lag);  // the caller deletes it
  Dynamics* (*open_dynamics)(const ModelSpec&, const FilterSpec&);       // likewise
  void (*simulate)(const ModelSpec&, const SimulationJob&);
  void (*run_study)(const ModelSpec& truth, const StudyJob&);
  // Writes the row-major F, B and Q of run `run` and step `step` over the interval dt.
  void (*discretise)(const ModelSpec&, Index run, Index step, double dt, double* F, double* B,
                     double* Q);
  bool (*run_schur)(const SchurJob&);
  void (*draw_rows)(const NormalsJob&);
  WeightKernels weights;
};

inline constexpr const char* kEngineCapsule = "kalmanac.engine";

}  // namespace kalmanac
