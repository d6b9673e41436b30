// Explicit Runge-Kutta steps for dz/dt = rate(t, z), with a step size for each lane.
#pragma once

#include "kalmanac/core/memory.hpp"

namespace kalmanac {

// Stage i is taken at t + c_i h, from z + h sum(a_ij k_j). The row after the last stage gives the
// new z, and `error` the weights of its difference from the embedded solution.
template <class E>
struct Tableau {
  int stages;
  E c[7];
  E a[8][7];
  E error[7];
};

template <class E>
inline constexpr Tableau<E> kClassicalRk4{
    4, {0, 0.5, 0.5, 1}, {{}, {0.5}, {0, 0.5}, {0, 0, 1}, {1. / 6, 1. / 3, 1. / 3, 1. / 6}}, {}};

template <class E>
inline constexpr Tableau<E> kDormandPrince{
    7,
    {0, 0.2, 0.3, 0.8, 8. / 9, 1, 1},
    {{},
     {0.2},
     {3. / 40, 9. / 40},
     {44. / 45, -56. / 15, 32. / 9},
     {19372. / 6561, -25360. / 2187, 64448. / 6561, -212. / 729},
     {9017. / 3168, -355. / 33, 46732. / 5247, 49. / 176, -5103. / 18656},
     {35. / 384, 0, 500. / 1113, 125. / 192, -2187. / 6784, 11. / 84},
     {35. / 384, 0, 500. / 1113, 125. / 192, -2187. / 6784, 11. / 84}},
    {71. / 57600, 0, -71. / 16695, 71. / 1920, -17253. / 339200, 22. / 525, -1. / 40}};

template <class T>
class RungeKutta {
 public:
  RungeKutta(const Tableau<Element<T>>& tableau, int size, Memory<T>& memory)
      : tableau_(tableau), size_(size), slopes_(memory.take(tableau.stages * size)) {}

  // From now on only the first `size` entries are advanced; at most those that it was made for.
  void resize(int size) { size_ = size; }

  // rate(t, z, out). `error` may be null.
  template <class Rate>
  void step(Rate rate, const T& t, const T& h, const T* z, T* next, T* error) {
    rate(t, z, slopes_);
    for (int i = 1; i <= tableau_.stages; ++i) {
      combine(tableau_.a[i], i, h, z, next);
      if (i < tableau_.stages) rate(t + h * tableau_.c[i], next, slopes_ + i * size_);
    }
    if (error) combine(tableau_.error, tableau_.stages, h, nullptr, error);
  }

 private:
  void combine(const Element<T>* weights, int count, const T& h, const T* base, T* out) const {
    int first = 0;
    while (weights[first] == 0) ++first;
    for (int k = 0; k < size_; ++k) {
      T sum = slopes_[first * size_ + k] * weights[first];
      for (int j = first + 1; j < count; ++j) sum += slopes_[j * size_ + k] * weights[j];
      out[k] = base ? base[k] + h * sum : h * sum;
    }
  }

  const Tableau<Element<T>>& tableau_;
  int size_;
  T* slopes_;
};

}  // namespace kalmanac
