// A continuously observed signal, dy = h(x) dt + dv, where v has the spectral density R.
//
// With the rate z = dy/dt and the gain K = P H' R^-1, Kalman and Bucy's equations are those of a
// plant under feedback, so the signal only changes what is integrated:
//
//   drift += K (z - h),   A -= K H,   Qc += K R K'.
//
// An increment is spread evenly over its interval. The log-likelihood of the interval is
//
//   -(log |2 pi R dt| + integral of (z - h)' R^-1 (z - h) + trace(H P H' R^-1)) / 2,
//
// in which the trace is Ito's correction.
#pragma once

#include "kalmanac/filters/decorrelator.hpp"
#include "kalmanac/models/functions.hpp"
#include "kalmanac/models/limits.hpp"

namespace kalmanac {

template <class T>
class SignalFeedback final : public Signal<T> {
 public:
  // Integrated beside the moments: each z - h, then the two terms of the likelihood.
  static int tally_size(int measurements) { return measurements + 2; }

  SignalFeedback(const ModelSpec& spec, const Kernels<T>& kernels, Memory<T>& memory)
      : spec_(spec),
        n_(kernels.n),
        m_(spec.measurements),
        stride_(kernels.stride),
        decorrelator_(kernels, m_, memory),
        rate_(memory.take(m_)),
        present_(memory.take(m_)),
        tally_(memory.take(tally_size(m_))),
        spread_(memory.take(n_)) {}

  void forget() { interval_ = T{}; }

  // Returns whether there is a signal on the way from this sample.
  bool begin_interval(const Sample<T>& from, Health<T>& health) {
    forget();
    if (!from.next_y) return false;
    interval_ = from.dt;
    arrival_ = from.step + 1;
    infinite_ = singular_ = Mask<T>{};
    fill(present_, m_, T{});
    Mask<T> some{};
    for (int j = 0; j < m_; ++j) {
      health.fail(abs(from.next_y[j]) == infinity<T>(), Status::infinite_measurement);
      rate_[j] = select(from.dt > 0, from.next_y[j] / from.dt, not_a_number<T>());
      some = some | !is_nan(rate_[j]);
    }
    return any(some);
  }

  // Returns dy/dt at the caller's time, with NaN for an entry that is missing.
  const T* listen(const T* x, FunctionCaller<T>& call) {
    if (spec_.signal) call(spec_.signal, x, rate_);
    return rate_;
  }

  // After `listen`. `observation` is h and R at the mean, and `rates` receives those of the tally.
  void feed_back(const Observation<T>& observation, const T* P, T* drift, T* A, T* density,
                 T* rates) {
    Angles(spec_.measurement_angles).bring_near(rate_, observation.mean);
    for (int j = 0; j < m_; ++j) {
      infinite_ = infinite_ | (abs(rate_[j]) == infinity<T>());
      present_[j] = only_where(is_finite(rate_[j]), splat<T>(1));
      rates[j] = only_where(is_finite(rate_[j]), rate_[j] - observation.mean[j]);
    }
    rows_ = &decorrelator_.prepare(observation, present_);
    T &squares = rates[m_], &trace = rates[m_ + 1];
    squares = trace = T{};
    for (int j = 0; j < m_; ++j) {
      const T* h = rows_->h + j * stride_;
      const T residual = decorrelated(j, rates), precision = 1 / rows_->r[j];
      const int reach = rows_->reach[j];
      singular_ = singular_ | !(rows_->r[j] > 0);
      for (int i = 0; i < n_; ++i) {
        T sum = P[i] * h[0];
        for (int k = 1; k < reach; ++k) sum += P[k * stride_ + i] * h[k];
        spread_[i] = sum;
      }
      for (int i = 0; i < n_; ++i) {
        const T gain = spread_[i] * precision;
        drift[i] += gain * residual;
        trace += gain * h[i];
        for (int k = 0; k < reach; ++k) A[k * stride_ + i] -= gain * h[k];
        for (int k = 0; k < n_; ++k) density[k * stride_ + i] += gain * spread_[k];
      }
      squares += residual * precision * residual;
    }
  }

  // What an error in entry k of the tally is compared with, beside the entry itself.
  T tally_scale(int k, const T* R) const {
    return k < m_ ? sqrt(R[k * m_ + k] * interval_) : splat<T>(1);
  }

  void end_interval(const T* tally, Health<T>& health) {
    copy(tally, tally_size(m_), tally_);
    health.fail(infinite_, Status::infinite_measurement);
    health.fail(singular_, Status::invalid_r);
  }

  T account(const T* y, Index step, Entry<T>* entries, Likelihood<T>& likelihood,
            Health<T>& health) override {
    const Mask<T> crossed = step == arrival_ ? health.live() & (interval_ > 0) : Mask<T>{};
    Mask<T> some{};
    for (int j = 0; j < m_; ++j) {
      const Mask<T> heard = crossed & (present_[j] != 0);
      health.fail((!heard) & (abs(y[j]) > 0), Status::empty_interval);
      entries[j].innovation = select(heard, tally_[j], not_a_number<T>());
      if (!any(heard)) continue;
      entries[j].residual = decorrelated(j, tally_);
      entries[j].variance = select(heard, rows_->r[j] * interval_, splat<T>(1));
      likelihood.multiply(entries[j].variance);
      likelihood.count += only_where(heard, splat<T>(1));
      some = some | heard;
    }
    likelihood.squares += only_where(crossed, tally_[m_] + tally_[m_ + 1]);
    forget();
    return select(some, tally_[m_], not_a_number<T>());
  }

 private:
  T decorrelated(int j, const T* entries) const {
    T sum = entries[j];
    for (int i = 0; i < j; ++i) sum += rows_->inverse[j * m_ + i] * entries[i];
    return sum;
  }

  T interval_{};  // that has been crossed and not yet accounted for
  Mask<T> infinite_{}, singular_{};
  const ModelSpec& spec_;
  int n_, m_, stride_;
  Index arrival_ = 0;
  Decorrelator<T> decorrelator_;
  const Rows<T>* rows_ = nullptr;
  T *rate_, *present_, *tally_, *spread_;
};

}  // namespace kalmanac
