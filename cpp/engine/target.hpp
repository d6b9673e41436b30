// The shapes of the instruction set being compiled for, and the parts of its engine.
#pragma once

#include "engine.hpp"
#include "kalmanac/drivers/assembly.hpp"

namespace kalmanac::target {

// One run is packed at most four rows wide: wider packs would mostly hold padding.
#if defined(__AVX512F__)
inline constexpr int kLaneCount = 8, kPackWidth = 4;
#elif defined(__AVX2__)
inline constexpr int kLaneCount = 4, kPackWidth = 4;
#else
inline constexpr int kLaneCount = 2, kPackWidth = 2;
#endif

// Larger states take the dynamic kernels.
inline constexpr int kLargestFixedSize = 6;

using Single = Shape<double, kDynamic, kPackWidth>;
using Batch = Shape<Lanes<double, kLaneCount>, kDynamic, 1>;

template <class Form, class S>
Kernels<typename S::Scalar> kernels_for(int n);

void run_series(const ModelSpec&, const FilterSpec&, const SeriesJob&, bool in_lanes);
Stream* open_stream(const ModelSpec&, const FilterSpec&, int lag);
void simulate(const ModelSpec&, const SimulationJob&);
void discretise(const ModelSpec&, Index run, Index step, double dt, double* F, double* B, double* Q);

}  // namespace kalmanac::target
