// The shapes of the instruction set being compiled for, and the parts of its engine.
#pragma once

#include "engine.hpp"
#include "kalmanac/drivers/assembly.hpp"

namespace kalmanac::target {

// One run is packed in registers of at most four rows: wider ones would mostly hold padding, and
// would lower the clock.
#if defined(__AVX512F__)
inline constexpr int kBatchRegister = 8, kPackRegister = 4;
#elif defined(__AVX2__)
inline constexpr int kBatchRegister = 4, kPackRegister = 4;
#else
inline constexpr int kBatchRegister = 2, kPackRegister = 2;
#endif

#ifdef KALMANAC_FALLBACK  // few processors get this engine, so it is built for a short build
inline constexpr int kLargestFixedSize = 0;
#else
inline constexpr int kLargestFixedSize = 4;
#endif

template <int Registers>
using Pack = Simd<double, kPackRegister, Registers>;
using Lanes = Simd<double, kBatchRegister, 2>;  // one register works while the other waits
using Tile = Simd<double, kBatchRegister, kTile / kBatchRegister>;

using Single = Shape<double, kDynamic, Pack<1>>;
using Batch = Shape<Lanes>;

template <class Form, class S>
Kernels<typename S::Scalar> kernels_for(int n);

void run_series(const ModelSpec&, const FilterSpec&, const SeriesJob&, bool in_lanes);
Stream* open_stream(const ModelSpec&, const FilterSpec&, int lag);
Dynamics* open_dynamics(const ModelSpec&, const FilterSpec&);
void run_batch(const ModelSpec&, const FilterSpec&, const SeriesJob&);
void run_solo_series(const ModelSpec&, const FilterSpec&, const SeriesJob&);
Stream* open_solo_stream(const ModelSpec&, const FilterSpec&);
void simulate(const ModelSpec&, const SimulationJob&);
void run_study(const ModelSpec&, const StudyJob&);
bool run_schur(const SchurJob&);
void draw_rows(const NormalsJob&);
void discretise(const ModelSpec&, Index run, Index step, double dt, double* F, double* B,
                double* Q);

}  // namespace kalmanac::target
