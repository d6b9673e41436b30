// What the rules for Q share.
#pragma once

#include "kalmanac/core/ldl.hpp"
#include "kalmanac/filters/kernels.hpp"
#include "kalmanac/noise/spec.hpp"

namespace kalmanac {

template <class T>
struct RuleContext {
  const NoiseRule& spec;
  const ModelSpec& model;
  const Kernels<T>& kernels;
  Moments<T>& moments;  // the model's own
  Memory<T>& memory;
  T* Q;  // over the chosen states
  T* memory_of_rule;
};

// A rule either estimates the noise of the chosen states, in place of the model's, or adds to it.
template <class T>
class Rule {
 public:
  explicit Rule(const RuleContext<T>& context)
      : spec_(context.spec),
        kernels_(context.kernels),
        n_(context.model.states),
        m_(context.model.measurements),
        k_(spec_.chosen.count),
        chosen_(spec_.chosen.index),
        Q_(context.Q),
        memory_(context.memory_of_rule),
        work_(context.memory.take(work_size(n_, kernels_.stride))),
        root_(context.memory.take((n_ + 1) * kernels_.stride)),
        vector_(context.memory.take(k_)),
        estimate_(context.memory.take(k_ * k_)) {}

  virtual ~Rule() = default;
  virtual bool adds() const { return false; }
  virtual void begin(const Runs<T>&, Index /* first run */) {}
  // Called before the model's transition, so it may ask the model for others.
  virtual void depart(const Belief<T>&, const Sample<T>&, Health<T>&) {}
  virtual void arrive(const Belief<T>&, const Transition<T>&) {}
  // In these lanes of a continuous model, the step kept the model's noise in place of Q dt. It is
  // `first` where it is the first since an update.
  virtual void keep_own_noise(const Mask<T>& /* lanes */, const Mask<T>& /* first */,
                              const Transition<T>&, const T& /* dt */) {}
  // `elapsed` is the time, or the number of steps, since the last update. It is positive.
  virtual void learn(const Evidence<T>&, const T& /* elapsed */, Health<T>&) {}

 protected:
  // Q <- (1 - weight) Q + weight estimate / elapsed
  void blend(const Mask<T>& lanes, double weight, const T& elapsed) {
    const T share = weight / elapsed;
    for (int i = 0; i < k_ * k_; ++i) {
      Q_[i] = select(lanes, Q_[i] * (1 - weight) + estimate_[i] * share, Q_[i]);
    }
  }

  // matrix += weight v v' for the chosen states, where v is `vector_`.
  void add_outer(T* matrix, const T& weight) const {
    for (int j = 0; j < k_; ++j) {
      for (int i = 0; i < k_; ++i) matrix[j * k_ + i] += vector_[i] * vector_[j] * weight;
    }
  }

  // Sets `vector_` to how far the update moved the chosen states.
  void take_correction(const Evidence<T>& evidence) {
    for (int i = 0; i < k_; ++i) {
      vector_[i] =
          evidence.posterior.correction()[chosen_[i]] - evidence.prior.correction()[chosen_[i]];
    }
  }

  // Sets `root_` to the lower triangular S with S S' = P.
  void take_root(const Belief<T>& belief) { kernels_.root(n_, belief.cov(), root_, work_); }

  // Entry (i, j) of F S, after `take_root`.
  T carried_root(const T* F, int i, int j) const {
    T sum{};
    for (int l = j; l < n_; ++l) sum += F[l * kernels_.stride + i] * root_[j * kernels_.stride + l];
    return sum;
  }

  const NoiseRule& spec_;
  const Kernels<T>& kernels_;
  int n_, m_, k_;
  const int* chosen_;
  T *Q_, *memory_, *work_, *root_, *vector_, *estimate_;
};

// The rows of the Kalman gain for the chosen states. The filter absorbs one entry at a time and
// never forms it. A missing entry's column is zero.
template <class T>
class ChosenGain {
 public:
  explicit ChosenGain(const RuleContext<T>& context)
      : kernels_(context.kernels),
        chosen_(context.spec.chosen),
        n_(context.model.states),
        m_(context.model.measurements),
        P_(context.memory.take(n_ * n_ + work_size(n_, kernels_.stride))),
        HP_(context.memory.take(m_ * n_)),
        S_(context.memory.take(3 * m_ * m_ + m_)),
        K_(context.memory.take(chosen_.count * m_)) {}

  void compute(const Evidence<T>& evidence) {
    const int n = n_, m = m_, stride = kernels_.stride;
    const T *Ht = evidence.observation.Ht, *R = evidence.observation.R;
    T *L = S_ + m * m, *inverse = L + m * m, *d = inverse + m * m;
    kernels_.moments(n, evidence.prior.data, nullptr, P_, P_ + n * n);
    for (int j = 0; j < m; ++j) {
      const Mask<T> present = !is_nan(evidence.y[j]);
      for (int i = 0; i < n; ++i)
        HP_[j * n + i] = only_where(present, dot(Ht + j * stride, P_ + i * n));
      for (int i = j; i < m; ++i) {
        const T entry =
            dot(Ht + i * stride, HP_ + j * n) + R[j * evidence.observation.noise_stride + i];
        S_[j * m + i] = only_where(present & !is_nan(evidence.y[i]), entry);
      }
    }
    factor_ldl(m, m, S_, L, d, inverse);
    fill(K_, chosen_.count * m, T{});
    for (int i = 0; i < chosen_.count; ++i) {  // K = P H' L^-T D^+ L^-1
      for (int j = 0; j < m; ++j) {
        T sum{};
        for (int l = 0; l <= j; ++l) sum += inverse[j * m + l] * HP_[l * n + chosen_.index[i]];
        sum = only_where(d[j] > 0, sum / d[j]);
        for (int l = 0; l <= j; ++l) K_[i * m + l] += sum * inverse[j * m + l];
      }
    }
  }

  // out = K e, skipping the NaN in e.
  void apply(const T* e, T* out) const {
    for (int i = 0; i < chosen_.count; ++i) {
      out[i] = T{};
      for (int j = 0; j < m_; ++j) out[i] += only_where(!is_nan(e[j]), K_[i * m_ + j] * e[j]);
    }
  }

  T dot(const T* a, const T* b) const {
    T sum{};
    for (int i = 0; i < n_; ++i) sum += a[i] * b[i];
    return sum;
  }

 private:
  const Kernels<T>& kernels_;
  IndexList chosen_;
  int n_, m_;
  T *P_, *HP_, *S_, *K_;
};

}  // namespace kalmanac
