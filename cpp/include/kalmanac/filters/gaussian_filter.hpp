// A Gaussian filter: a model's moments joined to a form's kernels.
#pragma once

#include "kalmanac/filters/decorrelator.hpp"
#include "kalmanac/filters/degenerate.hpp"
#include "kalmanac/filters/likelihood.hpp"

namespace kalmanac {

// What one sensor's update needs and leaves behind.
template <class T>
struct Channel {
  // Entry d of `gate` is the largest NIS accepted with d degrees of freedom; null accepts all.
  Channel(const Kernels<T>& kernels, int entries, const double* gate_limits, Memory<T>& memory)
      : size(entries),
        gate(gate_limits),
        decorrelator(kernels, entries, memory),
        innovation(memory.take(entries)),
        filled(memory.take(entries)),
        present(memory.take(entries)),
        residuals{memory.take(entries), memory.take(entries), {}, {}, {}} {}

  // Entry j of L^-1 e, where L L' is the covariance of the innovations e that are present.
  T whitened(int j) const {
    return residuals.value[j] / sqrt(residuals.variance[j]) + innovation[j] * 0;
  }

  int size;
  const double* gate;
  Decorrelator<T> decorrelator;
  T* innovation;  // NaN where missing
  T* filled;      // zero where missing
  T* present;
  Residuals<T> residuals;
  T nis = not_a_number<T>();  // NaN if all are missing
  Mask<T> rejected{};
};

// S is a shape with the layout of the kernels. After a failure the belief is not meaningful; the
// cause is in `health`.
template <class S>
class GaussianFilter {
 public:
  using T = typename S::Scalar;

  // `exact` says that R may be singular.
  GaussianFilter(const Kernels<T>& kernels, Moments<T>& moments, bool exact, Memory<T>& memory)
      : belief(Belief<T>::take(memory, kernels.n, kernels.stride)),
        kernels_(kernels),
        moments_(moments),
        exact_(exact),
        work_(memory.take(work_size(kernels.n, kernels.stride))),
        degenerate_(kernels, work_, memory),
        before_(Belief<T>::take(memory, kernels.n, kernels.stride)),
        backward_(kernels, kernels.n, memory),
        Ft_(memory.take(kernels.n * kernels.stride)) {}

  Belief<T> belief;
  Likelihood<T> likelihood;
  Health<T> health;

  void begin(const Runs<T>& runs) {
    fill(belief.data, belief.size(), T{});
    belief.diffuse = false;
    likelihood = {};
    health.reset();
    moments_.begin(runs, belief);
  }

  void predict(const Sample<T>& from) {
    const Transition<T>& step = moments_.transition(belief, from, health);
    const Mask<T> finite =
        exact_ || belief.diffuse
            ? degenerate_.predict(belief, step, exact_)
            : kernels_.predict(kernels_.n, belief.data, step.mean, step.F, step.noise, work_);
    health.fail(!finite, Status::prediction_overflow);
  }

  const Observation<T>& observe(const Sample<T>& at) {
    return moments_.observation(belief, at, health);
  }

  // Entries of y that are NaN are missing.
  void update(const T* y, const Observation<T>& observation, Channel<T>& channel) {
    const int m = channel.size;
    const T count = innovate(y, observation, channel);
    const Mask<T> active = count > 0;
    channel.rejected = Mask<T>{};
    channel.nis = not_a_number<T>();
    if (!any(active)) return;

    // A lane with nothing to measure sits the update out, so it can share the rows of the others.
    const bool gaps = any(active & (count < splat<T>(m)));
    if (gaps) {
      for (int j = 0; j < m; ++j) {
        channel.present[j] = active & is_nan(channel.innovation[j]) ? T{} : splat<T>(1);
      }
    }
    const Rows<T>& rows = channel.decorrelator.prepare(observation, gaps ? channel.present : nullptr);
    if (channel.gate) before_.assign(belief);

    Residuals<T>& residuals = channel.residuals;
    RowTally<T> tally;
    if (belief.diffuse || channel.decorrelator.exact()) {
      tally = degenerate_.update(belief, observation, rows, channel.filled, active, residuals,
                                 channel.present);
    } else {
      kernels_.update(kernels_.n, belief.data, rows, channel.filled, active, residuals, work_);
    }
    channel.nis = active ? residuals.nis : not_a_number<T>();
    if (channel.gate) apply_gate(channel, active, count - tally.known - tally.resolved, tally);

    const Mask<T> accepted = active & !channel.rejected;
    if (any(accepted & (residuals.imprecise | tally.contradiction | !residuals.finite))) {
      health.fail(accepted & residuals.imprecise, Status::precision_lost);
      health.fail(accepted & tally.contradiction, Status::contradiction);
      health.fail(accepted & !residuals.finite, Status::update_overflow);
    }
    Likelihood<T> total = likelihood;
    total.count += accepted ? count - tally.known : T{};
    total.squares += accepted ? residuals.nis : T{};
    for (int j = 0; j < m; ++j) total.multiply(accepted ? residuals.variance[j] : splat<T>(1));
    likelihood = total;
  }

  // Carries `smoothed` back from the next sample to the one at which `filtered` was the belief.
  void smooth(Belief<T>& smoothed, const Belief<T>& filtered, const Sample<T>& from) {
    const int n = kernels_.n, stride = kernels_.stride;
    const Transition<T>& step = moments_.transition(filtered, from, health);
    if (step.matrix_version != transposed_version_) {
      for (int j = 0; j < n; ++j) {
        for (int i = 0; i < n; ++i) Ft_[j * stride + i] = step.F[i * stride + j];
      }
      transposed_version_ = step.matrix_version;
    }
    const Rows<T>& rows = backward_.prepare(
        {n, nullptr, Ft_, step.Q, stride, step.matrix_version, step.noise_version}, nullptr);
    const Mask<T> finite =
        filtered.diffuse ? degenerate_.smooth(smoothed, filtered, Ft_, rows, step.Q)
                         : kernels_.smooth(n, smoothed.data, filtered.data, rows, step.Q, work_);
    health.fail(!finite, Status::smoother_overflow);
  }

  // Writes n * n entries. Those that the data have not yet resolved are infinite.
  void covariance(const Belief<T>& of, T* out) {
    const int n = kernels_.n;
    kernels_.covariance(n, of.cov(), out, work_);
    if (!of.diffuse) return;
    for (int j = 0; j < n; ++j) {
      for (int i = 0; i < n; ++i) {
        out[j * n + i] = degenerate_.algebra().reveal(of.diffuse_factor(), i, j, out[j * n + i]);
      }
    }
  }

  // Writes one padded column.
  void deviations(const Belief<T>& of, T* out) {
    kernels_.variances(kernels_.n, of.cov(), out);
    for (int i = 0; i < kernels_.n; ++i) {
      if (of.diffuse) out[i] = degenerate_.algebra().reveal(of.diffuse_factor(), i, i, out[i]);
      out[i] = sqrt(out[i]);
    }
  }

  // Writes H P H' + R as m * m entries.
  void measurement_covariance(const Observation<T>& observation, T* out) {
    const S s(kernels_.n);
    const int n = s.n(), m = observation.size;
    T *P = work_, *Ph = P + s.matrix(), *rest = Ph + s.stride();
    kernels_.covariance(n, belief.cov(), P, rest);
    s.zero(Ph, 1);
    for (int j = 0; j < m; ++j) {
      const T* h = s.column(observation.Ht, j);
      for (int i = 0; i < n; ++i) {
        Ph[i] = T{};
        for (int k = 0; k < n; ++k) Ph[i] += P[i * n + k] * h[k];
      }
      for (int i = j; i < m; ++i) {
        const T* g = s.column(observation.Ht, i);
        // The form's own h'Ph has digits that the expanded P has lost.
        T entry = i == j ? max(kernels_.project(n, belief.cov(), h, rest).variance, T{})
                         : s.dot(g, Ph);
        entry += observation.R[j * observation.noise_stride + i];
        if (belief.diffuse) entry = degenerate_.algebra().reveal(belief.diffuse_factor(), g, h, entry);
        out[j * m + i] = out[i * m + j] = entry;
      }
    }
  }

 private:
  // Returns how many entries are present.
  T innovate(const T* __restrict y, const Observation<T>& observation, Channel<T>& channel) {
    const Mask<T> live = health.live();
    const T* __restrict expected = observation.mean;
    T* __restrict innovation = channel.innovation;
    T* __restrict filled = channel.filled;
    T count{};
    for (int j = 0, m = channel.size; j < m; ++j) {
      const Mask<T> present = live & !is_nan(y[j]);
      const T difference = y[j] - expected[j];
      innovation[j] = difference;
      filled[j] = present ? difference : T{};
      count += present ? splat<T>(1) : T{};
    }
    return count;
  }

  [[gnu::noinline]] void apply_gate(Channel<T>& channel, Mask<T> active, T freedom,
                                    const RowTally<T>& tally) {
    const T limit =
        from_lanes<T>([&](int i) { return channel.gate[static_cast<int>(lane(freedom, i))]; });
    channel.nis = tally.contradiction ? infinity<T>() : channel.nis;
    channel.rejected = active & (channel.nis > limit) & !channel.residuals.imprecise;
    if (any(channel.rejected)) belief.assign_where(channel.rejected, before_);
  }

  const Kernels<T>& kernels_;
  Moments<T>& moments_;
  bool exact_;
  T* work_;
  DegenerateSteps<S> degenerate_;
  Belief<T> before_;
  Decorrelator<T> backward_;
  T* Ft_;
  Index transposed_version_ = -1;
};

}  // namespace kalmanac
