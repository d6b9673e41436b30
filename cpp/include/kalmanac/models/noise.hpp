// Q or R of a nonlinear model: a matrix that may vary by run and step, or a function.
#pragma once

#include "kalmanac/core/ldl.hpp"
#include "kalmanac/models/functions.hpp"

namespace kalmanac {

template <class T>
class Noise {
 public:
  Noise(const Source& source, const Function& function, int size, int stride, Memory<T>& memory)
      : source_(source),
        function_(function),
        size_(size),
        stride_(stride),
        matrix_(memory.take(size * stride)),
        work_(memory.take((2 * size + 1) * stride)) {}

  bool varies() const { return function_ || source_.varies(); }
  T* matrix() const { return matrix_; }

  void begin(const Runs<T>& runs) {
    runs_ = runs;
    if (!function_) gather(source_, runs, 0, size_, size_, matrix_, 1, stride_);
  }

  // Brings the matrix up to date for this step and state. Returns whether it needs a check, which
  // it does if a function gave it.
  KALMANAC_INLINE bool refresh(Index step, const T* x, FunctionCaller<T>& call) {
    if (function_) {
      call(function_, x, nullptr, matrix_, stride_);
    } else if (source_.varies()) {
      gather(source_, runs_, step, size_, size_, matrix_, 1, stride_);
    }
    return static_cast<bool>(function_);
  }

  // Finite, symmetric and positive semidefinite, each to about sqrt(eps) of the variances.
  [[gnu::noinline]] Mask<T> is_covariance(const T* A) const {
    T *L = work_, *inverse = L + size_ * stride_, *d = inverse + size_ * stride_;
    Mask<T> valid = !factor_ldl(size_, stride_, A, L, d, inverse);
    for (int j = 0; j < size_; ++j) {
      for (int i = j; i < size_; ++i) {
        const T entry = A[j * stride_ + i];
        const T scale = sqrt(A[i * stride_ + i]) * sqrt(A[j * stride_ + j]);
        const T slack = std::sqrt(kEpsilon<T>) * scale;
        valid = valid & (abs(entry - A[i * stride_ + j]) <= slack) & (abs(entry) <= scale + slack);
      }
    }
    return valid;
  }

 private:
  const Source& source_;
  const Function& function_;
  int size_, stride_;
  Runs<T> runs_;
  T *matrix_, *work_;
};

}  // namespace kalmanac
