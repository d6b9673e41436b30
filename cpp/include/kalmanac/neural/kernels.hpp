// The few loops over all the weights, which an engine compiles for its instruction set.
//
// Columns are `size` long, a multiple of kTile, and lie end to end. A symmetric matrix keeps the
// kTile x kTile blocks on and below its diagonal, as panels of kPanel columns: a panel runs from
// its diagonal block down, kTile rows of each column at a time.
#pragma once

#include "kalmanac/filters/kernels.hpp"

namespace kalmanac {

inline constexpr int kTile = 8, kPanel = 4;

constexpr int whole_tiles(int n) { return (n + kTile - 1) / kTile * kTile; }

// Where the panel that holds column j begins.
constexpr int panel_start(int size, int j) {
  const int top = j / kTile * kTile;
  return top * size - top * (top - kTile) / 2 + (j - top) / kPanel * kPanel * (size - top);
}

struct WeightKernels {
  // out_k = column_k' v
  void (*dots)(int size, const double* columns, int count, const double* v, double* out);
  // sum += columns * shares
  void (*add)(int size, const double* columns, int count, const double* shares, double* sum);
  // out = P h. Going `backward` every other time finds the end of P still in the cache.
  void (*multiply)(int size, const double* P, const double* h, double* out, bool backward);
  // P -= A A', for kTile columns of A
  void (*downdate)(int size, double* P, const double* A);
  Kernels<double> (*factored)(int n);
};

// V is a Simd of kTile doubles.
template <class V>
struct TileKernels {
  static constexpr int kWidth = sizeof(typename V::Value) / sizeof(double);
  using Register = Simd<double, kWidth>;
  using Panel = std::conditional_t<kWidth == 2, Simd<double, 2, 2>, Simd<double, kPanel>>;

  static void dots(int size, const double* columns, int count, const double* v, double* out) {
    for (int k = 0; k < count; ++k, columns += size) {
      V sum{};
      for (int i = 0; i < size; i += kTile) sum += V::load(columns + i) * V::load(v + i);
      out[k] = horizontal_sum(sum);
    }
  }

  static void add(int size, const double* columns, int count, const double* shares, double* sum) {
    for (int i = 0; i < size; i += kTile) {
      V part = V::load(sum + i);
      for (int k = 0; k < count; ++k) part += V::load(columns + k * size + i) * shares[k];
      part.store(sum + i);
    }
  }

  static void multiply(int size, const double* __restrict matrix, const double* __restrict h,
                       double* __restrict out, bool backward) {
    fill(out, size, 0.0);
    for (int done = 0; done < size; done += kPanel) {
      const int j = backward ? size - kPanel - done : done, top = j / kTile * kTile;
      const double* P = matrix + panel_start(size, j);
      Register mirrored[kPanel] = {};  // the rows above the diagonal block, which are not stored
      const auto take_tile = [&](int i, bool mirrors) {
#pragma GCC unroll 4
        for (int r = 0; r < kTile; r += kWidth) {
          Register sum = Register::load(out + i + r);
#pragma GCC unroll 4
          for (int c = 0; c < kPanel; ++c) {
            const Register entries = Register::load_once(P + c * kTile + r);
            sum += entries * h[j + c];
            if (mirrors) mirrored[c] += entries * Register::load(h + i + r);
          }
          sum.store(out + i + r);
        }
        P += kTile * kPanel;
      };
      take_tile(top, false);
      for (int i = top + kTile; i < size; i += kTile) take_tile(i, true);
      const Panel totals = from_lanes<Panel>([&](int c) { return horizontal_sum(mirrored[c]); });
      (Panel::load(out + j) + totals).store(out + j);
    }
  }

  static void downdate(int size, double* __restrict P, const double* __restrict A) {
    for (int j = 0; j < size; j += kPanel) {
      for (int i = j / kTile * kTile; i < size; i += kTile, P += kTile * kPanel) {
        V sum[kPanel] = {};
#pragma GCC unroll 2
        for (int k = 0; k < kTile; ++k) {
          const V rows = V::load(A + k * size + i);
#pragma GCC unroll 4
          for (int c = 0; c < kPanel; ++c) sum[c] += rows * A[k * size + j + c];
        }
#pragma GCC unroll 4
        for (int c = 0; c < kPanel; ++c) (V::load(P + c * kTile) - sum[c]).store(P + c * kTile);
      }
    }
  }
};

}  // namespace kalmanac
