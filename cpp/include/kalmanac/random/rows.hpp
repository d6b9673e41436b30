// Long rows of normals, with the lanes along the row.
#pragma once

#include "kalmanac/longmemory/job.hpp"
#include "kalmanac/random/normal.hpp"

namespace kalmanac {

// Entries 2 k and 2 k + 1 come from block k, however many lanes there are.
template <class T>
void draw_rows(const NormalsJob& job) {
  constexpr int kSets = 4, kWidth = kLanes<T>;
  const Bits<T> lanes = from_lanes<Bits<T>>([](int i) { return i; });
  for (Index run = 0; run < job.runs; ++run) {
    const RandomSource<T> random{job.seed,
                                 Bits<T>{} + static_cast<std::uint64_t>(job.first_run + run)};
    double* out = job.out + run * job.count;
    for (Index first = 0; first < job.count; first += 2 * kSets * kWidth) {
      T draws[2 * kSets];
      for (int k = 0; k < kSets; ++k) {
        const Bits<T> block = lanes + static_cast<std::uint64_t>(first / 2 + k * kWidth);
        random.uniform_pair(RandomStream::series, job.channel, block, draws[2 * k],
                            draws[2 * k + 1]);
      }
      box_muller(kSets, draws);
      const auto count =
          static_cast<unsigned>(std::min<Index>(2 * kSets * kWidth, job.count - first));
      for (unsigned i = 0; i < count; ++i) {
        const double draw = lane(draws[i / (2 * kWidth) * 2 + i % 2], i / 2 % kWidth);
        out[first + i] = job.scales ? draw * job.scales[first + i] : draw;
      }
    }
  }
}

}  // namespace kalmanac
