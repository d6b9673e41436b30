// What a Gaussian filter knows about the state.
#pragma once

#include "kalmanac/core/memory.hpp"

namespace kalmanac {

// A view of one run of columns. The head is all that an ordinary step touches.
template <class T>
struct Belief {
  T* data;
  int n;
  int stride;
  bool diffuse = false;  // whether any lane's diffuse factor is still non-zero

  static constexpr int head_columns(int n) { return n + 3; }
  static constexpr int columns(int n) { return 2 * n + 4; }

  static Belief take(Memory<T>& memory, int n, int stride) {
    return {memory.take(columns(n) * stride), n, stride};
  }

  T* mean() const { return data; }
  // The mean less its prediction. The smoother needs it to more digits than a subtraction leaves.
  T* correction() const { return data + stride; }
  // The finite part of the covariance, in the filter's form.
  T* cov() const { return data + 2 * stride; }
  // The largest terms that each entry of the mean was summed from; kept when R is singular.
  T* magnitude() const { return data + head_size(); }
  // A, where the covariance also holds an infinite multiple of A A'.
  T* diffuse_factor() const { return magnitude() + stride; }

  int cov_size() const { return (n + 1) * stride; }
  int head_size() const { return head_columns(n) * stride; }
  int size() const { return columns(n) * stride; }

  void assign(const Belief& other) {
    copy(other.data, diffuse || other.diffuse ? size() : head_size() + stride, data);
    diffuse = other.diffuse;
  }

  void assign_where(Mask<T> lanes, const Belief& other) {
    diffuse = diffuse || other.diffuse;
    copy_where(lanes, other.data, diffuse ? size() : head_size() + stride, data);
  }
};

}  // namespace kalmanac
