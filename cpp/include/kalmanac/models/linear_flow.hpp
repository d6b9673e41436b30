// Advances a mean, a transition matrix and a noise exactly, under a linear plant that is held fixed
// over the step. It is the building block of the stiff integrator.
#pragma once

#include "kalmanac/models/discretiser.hpp"

namespace kalmanac {

// dx = (drift + A (x - centre)) dt + dw, where w has the spectral density `density`.
template <class T>
struct LocalPlant {
  const T *centre, *drift, *A, *density;
  int stride;  // between the columns of the matrices
};

template <class T>
class LinearFlow {
  using E = Element<T>;

 public:
  LinearFlow(int n, Memory<T>& memory)
      : n_(n), discretiser_(n, 2, memory), plain_(memory.template take_as<E>(2 * n * (n + 1))) {}

  // z and `out` hold m, then F, then Q, with no padding. `push` is null, or is a constant rate that
  // is replaced by the plant's response to it.
  void advance(const LocalPlant<T>& plant, const T* z, const T& h, T* out, T* push = nullptr) {
    const int n = n_;
    const T *F = z + n, *Q = F + n * n;
    E *A = plain_, *Qc = A + n * n, *rates = Qc + n * n;
    for (int l = 0; l < kLanes<T>; ++l) {
      const auto at = [&](const T& value) { return lane(value, l); };
      const auto put = [&](T& to, E value) { set_lane(to, l, value); };
      for (int i = 0; i < n; ++i) {
        E rate = at(plant.drift[i]);
        for (int j = 0; j < n; ++j) {
          A[i * n + j] = at(plant.A[j * plant.stride + i]);
          Qc[i * n + j] = at(plant.density[j * plant.stride + i]);
          rate += A[i * n + j] * (at(z[j]) - at(plant.centre[j]));
        }
        rates[2 * i] = rate;
        rates[2 * i + 1] = push ? at(push[i]) : 0;
      }
      discretiser_.compute(A, rates, Qc, at(h));
      const auto X = [&](int i, int k) { return discretiser_.F[i * n + k]; };
      E* XQ = A;
      for (int i = 0; i < n; ++i) {
        put(out[i], at(z[i]) + discretiser_.B[2 * i]);
        if (push) put(push[i], discretiser_.B[2 * i + 1]);
        for (int j = 0; j < n; ++j) {
          E XF = XQ[i * n + j] = 0;
          for (int k = 0; k < n; ++k) {
            XF += X(i, k) * at(F[j * n + k]);
            XQ[i * n + j] += X(i, k) * at(Q[j * n + k]);
          }
          put(out[n + j * n + i], XF);
        }
        for (int j = 0; j <= i; ++j) {
          E sum = discretiser_.Q[i * n + j];
          for (int k = 0; k < n; ++k) sum += XQ[i * n + k] * X(j, k);
          put(out[n + n * n + j * n + i], sum);
          put(out[n + n * n + i * n + j], sum);
        }
      }
    }
  }

 private:
  int n_;
  Discretiser<E> discretiser_;
  E* plain_;
};

}  // namespace kalmanac
