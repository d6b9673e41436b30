// Reads a Source into lanes.
#pragma once

#include "kalmanac/filters/moments.hpp"
#include "kalmanac/models/spec.hpp"

namespace kalmanac {

// Lane i reads from at[i]. Entry (r, c) goes to out[r * row_step + c * column_step].
template <class T>
void gather(const double* const* at, Index entry_stride, int rows, int columns, T* out,
            int row_step, int column_step) {
  for (int r = 0; r < rows; ++r) {
    for (int c = 0; c < columns; ++c) {
      const Index entry = (Index{r} * columns + c) * entry_stride;
      out[r * row_step + c * column_step] = from_lanes<T>([&](int i) { return at[i][entry]; });
    }
  }
}

template <class T>
void gather(const Source& source, const Runs<T>& runs, Index step, int rows, int columns, T* out,
            int row_step, int column_step) {
  const double* at[kLanes<T>];
  for (int i = 0; i < kLanes<T>; ++i) at[i] = source.at(runs.index[i], runs.first_step[i] + step);
  gather(at, source.entry_stride, rows, columns, out, row_step, column_step);
}

}  // namespace kalmanac
