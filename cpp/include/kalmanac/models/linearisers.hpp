// Ways to replace a function g of x ~ N(mean, S S') by a linear one with extra noise:
//
//   g(x) ~ N(value + J (x - mean), spread).
//
// That is all in which the Gaussian filters differ.
#pragma once

#include "kalmanac/diff/jacobian.hpp"
#include "kalmanac/filters/spec.hpp"
#include "kalmanac/models/winding.hpp"

namespace kalmanac {

// f or h, and how the filter wants its Jacobian laid out.
struct Mapping {
  const DifferentiableFunction& function;
  int outputs;
  Angles angles;  // among the outputs
  int stride;
  bool transposed;

  int output_step() const { return transposed ? stride : 1; }
  int input_step() const { return transposed ? 1 : stride; }
};

template <class T>
class Lineariser {
 public:
  // What it must be told of the covariance.
  enum class Needs { nothing, deviations, root, moments };

  // `scale` is null; the deviations; the lower triangular S with the mapping's stride; or the mean,
  // P and the mean's last correction, with no padding. One that `spreads` adds its spread to
  // `noise`, unless that is null.
  virtual void linearise(const T* mean, const T* scale, T* value, T* J, T* noise,
                         int noise_stride) = 0;

  const Needs needs;
  const bool spreads;

 protected:
  explicit Lineariser(Needs what, bool has_spread = false) : needs(what), spreads(has_spread) {}
  ~Lineariser() = default;
};

// The value alone, for a state that is known: J is left as it is.
template <class T>
class PointLineariser final : public Lineariser<T> {
 public:
  PointLineariser(const Mapping& mapping, FunctionCaller<T>& call)
      : Lineariser<T>(Lineariser<T>::Needs::nothing), mapping_(mapping), call_(call) {}

  void linearise(const T* mean, const T*, T* value, T*, T*, int) override {
    call_(mapping_.function.value, mean, value);
  }

 private:
  Mapping mapping_;
  FunctionCaller<T>& call_;
};

// The tangent at the mean, from the model's Jacobian or else by differences.
template <class T>
class TangentLineariser final : public Lineariser<T> {
  using Needs = typename Lineariser<T>::Needs;

 public:
  TangentLineariser(const ModelSpec& spec, const Mapping& mapping, FunctionCaller<T>& call,
                    Memory<T>& memory)
      : Lineariser<T>(mapping.function.jacobian ? Needs::nothing : Needs::deviations),
        mapping_(mapping),
        call_(call),
        differences_(spec.states, mapping.outputs, spec.lower, spec.upper, memory) {}

  void linearise(const T* mean, const T* deviations, T* value, T* J, T*, int) override {
    const DifferentiableFunction& g = mapping_.function;
    if (g.value) call_(g.value, mean, value);
    if (g.jacobian) return call_(g.jacobian, mean, value, J, mapping_.stride);
    const auto evaluate = [&](const T* x, T* out) {
      call_(g.value, x, out);
      mapping_.angles.bring_near(value, out);
    };
    differences_.jacobian(evaluate, mean, value, deviations, J, mapping_.output_step(),
                          mapping_.input_step());
  }

 private:
  Mapping mapping_;
  FunctionCaller<T>& call_;
  CentralDifferences<T> differences_;
};

// Regression on the points mean +- c S_j. With their values g+ and g-, and g0 at the mean,
//
//   slope_j = (g+ - g-) / 2c,   bend_j = (g+ + g-) / 2 - g0,   shift = sum(bend_j) / c^2,
//   value = g0 + shift,   J S = slope,   spread = a sum(bend_j bend_j') + b shift shift'.
//
// This is the usual weighted sum rearranged, so that no large weights cancel. N is the number of
// states, or kDynamic.
template <class T, int N>
class SigmaLineariser final : public Lineariser<T> {
 public:
  SigmaLineariser(const ModelSpec& spec, const SigmaRule& rule, const Mapping& mapping,
                  FunctionCaller<T>& call, Memory<T>& memory)
      : Lineariser<T>(Lineariser<T>::Needs::root, true),
        spec_(spec),
        uses_centre_(rule.uses_centre),
        distance_(rule.distance),
        bend_weight_(rule.bend_weight),
        shift_weight_(rule.shift_weight),
        mapping_(mapping),
        call_(call),
        points_(memory.take((2 * spec.states + mapping.function.value.points) * spec.states)),
        values_(memory.take((2 * spec.states + mapping.function.value.points) * mapping.outputs)),
        bends_(memory.take((spec.states + 1) * mapping.outputs)),
        work_(memory.take(2 * spec.states)),
        turns_(spec, mapping.function, mapping.outputs, mapping.angles, call, memory) {}

  void linearise(const T* mean, const T* S, T* value, T* J, T* noise, int noise_stride) override {
    evaluate(mean, S, value);
    if (N != 0 && mapping_.outputs == N) return regress(N, S, value, J, noise, noise_stride);
    regress(mapping_.outputs, S, value, J, noise, noise_stride);
  }

 private:
  int n() const { return N == 0 ? spec_.states : N; }

  KALMANAC_INLINE void evaluate(const T* __restrict mean, const T* __restrict S, T* centre) {
    const int m = mapping_.outputs;
    T* __restrict points = points_;
    for (int j = 0; j < n(); ++j) {
      for (int i = 0; i < n(); ++i) {
        const T offset = i < j ? T{} : S[j * mapping_.stride + i] * distance_;
        points[2 * j * n() + i] = mean[i] + offset;
        points[(2 * j + 1) * n() + i] = mean[i] - offset;
      }
    }
    for (int i = 0; i < n(); ++i) points[2 * n() * n() + i] = mean[i];
    for (int k = 0; spec_.lower && k < 2 * n(); ++k) clip_state(spec_, points_ + k * n());
    const Function& g = mapping_.function.value;
    const bool unwinds = turns_.needed();
    for (int k = 0; k < 2 * n() + (uses_centre_ || unwinds); k += g.points) {
      call_(g, points_ + k * n(), values_ + k * m, nullptr, n());
    }
    if (unwinds) turns_.unwind(points_, values_);
    // If the centre has no weight, any reference gives the same sums.
    for (int i = 0; i < m; ++i) centre[i] = values_[(uses_centre_ ? 2 * n() * m : 0) + i];
  }

  KALMANAC_INLINE void regress(int m, const T* __restrict S, T* __restrict value, T* __restrict J,
                               T* __restrict noise, int noise_stride) {
    const int stride = mapping_.stride;
    const Element<T> half_step = 1 / (2 * distance_), share = 4 * half_step * half_step;
    T local[2 * N + 1];
    T* __restrict inverse = N == 0 ? work_ : local, * __restrict row = inverse + n();
    T* __restrict bends = bends_;
    const T* __restrict values = values_;
    for (int j = 0; j < n(); ++j) {  // a direction with no variance gets no slope
      inverse[j] = only_where(S[j * stride + j] != 0, 1 / S[j * stride + j]);
    }
    for (int i = 0; i < m; ++i) {
      T shift{};
      for (int j = n() - 1; j >= 0; --j) {
        const T above = values[2 * j * m + i] - value[i],
                below = values[(2 * j + 1) * m + i] - value[i];
        shift += bends[i * (n() + 1) + j] = (above + below) / 2;
        T slope = (above - below) * half_step;
        for (int k = j + 1; k < n(); ++k) slope -= row[k] * S[j * stride + k];
        J[i * mapping_.output_step() + j * mapping_.input_step()] = row[j] = slope * inverse[j];
      }
      value[i] += bends[i * (n() + 1) + n()] = shift * share;
    }
    for (int j = 0; noise && j < m; ++j) {
      for (int i = j; i < m; ++i) {
        const T *a = bends + i * (n() + 1), *b = bends + j * (n() + 1);
        T sum = a[0] * b[0];
        for (int k = 1; k < n(); ++k) sum += a[k] * b[k];
        sum = noise[j * noise_stride + i] + sum * bend_weight_ + a[n()] * b[n()] * shift_weight_;
        noise[j * noise_stride + i] = noise[i * noise_stride + j] = sum;
      }
    }
  }

  const ModelSpec& spec_;
  bool uses_centre_;
  Element<T> distance_, bend_weight_, shift_weight_;
  Mapping mapping_;
  FunctionCaller<T>& call_;
  T *points_, *values_, *bends_, *work_;
  TurnCounter<T> turns_;
};

}  // namespace kalmanac
