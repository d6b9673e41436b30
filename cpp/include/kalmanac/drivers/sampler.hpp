// Draws from a model, one state in each lane: the runs of a simulation, or the members of an
// ensemble.
#pragma once

#include "kalmanac/drivers/assembly.hpp"
#include "kalmanac/models/limits.hpp"
#include "kalmanac/random/normal.hpp"

namespace kalmanac {

// A state is a belief with no spread. Its moments are asked for in the square-root form, which
// makes each noise a Cholesky factor.
template <class S>
class Sampler {
 public:
  using T = typename S::Scalar;

  Sampler(const ModelSpec& model, std::uint64_t seed, Memory<T>& memory)
      : random{seed, {}},
        model_(model),
        n_(model.states),
        m_(model.measurements),
        pieces_(model.continuous && model.f ? model.substeps : 1),
        kernels_(select_kernels<S>(FormId::sqrt, n_)),
        moments_(select_moments<S>(model, spec_, kernels_, memory)),
        truth_(Belief<T>::take(memory, n_, kernels_.stride)),
        prior_(Belief<T>::take(memory, n_, kernels_.stride)),
        increment_(Observation<T>::take(memory, model.observed_continuously ? m_ : 0, 0)),
        draws_(memory.take(n_)),
        root_(memory.take(m_ * m_)),
        inverse_(memory.take(m_ * m_)),
        variances_(memory.take(m_)) {}

  Health<T> health;
  RandomSource<T> random;
  Bits<T> member{};  // which of a run's states each lane holds

  T* state() const { return truth_.mean(); }
  const Kernels<T>& kernels() const { return kernels_; }

  void begin(const Runs<T>& runs) {
    health.reset();
    random.run = from_lanes<Bits<T>>([&](int i) { return runs.index[i]; });
    first_step_ = runs.first_step[0];
    fill(truth_.data, truth_.size(), T{});
    moments_->begin(runs, truth_);
    prior_.assign(truth_);
    fill(truth_.cov(), truth_.cov_size(), T{});
    begin_increment();
  }

  void draw_prior(RandomStream stream) {
    disturb<kDynamic>(prior_.mean(), prior_.cov(), draw(stream, 0, 0), Status::prediction_overflow);
  }

  // A continuous nonlinear model is crossed in pieces, each Gaussian about its own start. `draws`
  // are the normals for a step of one piece; without them, or for more, they come from `stream`.
  [[gnu::noinline]] void advance(const Sample<T>& from, RandomStream stream,
                                 const T* draws = nullptr) {
    Sample<T> piece = from;
    piece.dt = from.dt / pieces_;
    begin_increment();
    for (int k = 0; k < pieces_; piece.t = from.t + piece.dt * ++k) {
      if (model_.observed_continuously) add_to_increment(piece, k == 0 ? 0.5 : 1);
      const Transition<T>& step = moments_->transition(truth_, piece, health);
      disturb<kDynamic>(step.mean, step.noise,
                        draws ? draws : draw(stream, first_step_ + from.step, k),
                        Status::prediction_overflow);
    }
    if (model_.observed_continuously) add_to_increment(piece, 0.5);
  }

  // The same for N states, calling `from()` and `draws()` only if the model needs them.
  template <int N, class From, class Draws>
  KALMANAC_INLINE void advance(From from, Draws draws) {
    if (const Transition<T>* fixed = moments_->fixed_transition) {
      kernels_.transform(n_, fixed->F, state(), fixed->mean);
      disturb<N>(fixed->mean, fixed->noise, draws(), Status::prediction_overflow);
    } else if (Guide<T>* guide = moments_->own_guide) {
      const Transition<T>& step = guide->transition(0);
      disturb<N>(step.mean, step.noise, draws(), Status::f_not_finite);
    } else {
      advance(from(), RandomStream::process, pieces_ == 1 ? draws() : nullptr);
    }
  }

  const Observation<T>& observe(const Sample<T>& at) {
    return moments_->observation(truth_, at, health);
  }

  template <int N, class At>
  KALMANAC_INLINE void measure(At at, const T* __restrict draws, T* __restrict y) {
    const Observation<T>* fixed = moments_->fixed_observation;
    const Observation<T>& observation = fixed                          ? *fixed
                                        : model_.observed_continuously ? increment_
                                                                       : observe(at());
    if (observation.noise_version != noise_version_) factor_noise(observation);
    const Shape<T, N> s(n_);
    T probe{};
    for (int j = 0; j < m_; ++j) {
      T sum = fixed ? s.dot(s.column(fixed->Ht, j), state()) : observation.mean[j];
      for (int k = 0; k <= j; ++k) sum += root_[k * m_ + j] * draws[k];
      probe += y[j] = sum;
    }
    health.fail(!is_finite(probe), Status::prediction_overflow);
    if (!model_.observed_continuously) Angles(model_.measurement_angles).wrap(y);
  }

 private:
  const T* draw(RandomStream stream, Index step, int piece) {
    const auto blocks = static_cast<std::uint64_t>((n_ + 1) / 2);
    const Bits<T> first =
        (member * static_cast<std::uint64_t>(pieces_) + static_cast<std::uint64_t>(piece)) * blocks;
    random.normals(stream, step, n_, draws_, first);
    return draws_;
  }

  // state = mean + L draws
  template <int N>
  KALMANAC_INLINE void disturb(const T* __restrict mean, const T* __restrict L,
                               const T* __restrict draws, Status failure) {
    const int n = N == kDynamic ? n_ : N;
    T probe{}, *__restrict x = state();
    for (int i = 0; i < n; ++i) {
      T sum = mean[i];
      for (int j = 0; j <= i; ++j) sum += L[j * n + i] * draws[j];
      probe += x[i] = sum;
    }
    health.fail(!is_finite(probe), failure);
    if (moments_->constrained) constrain_state(model_, state());
  }

  [[gnu::noinline]] void factor_noise(const Observation<T>& observation) {
    factor_ldl(m_, m_, observation.R, root_, variances_, inverse_);
    for (int j = 0; j < m_; ++j) {
      const T deviation = sqrt(variances_[j]);
      for (int i = j; i < m_; ++i) root_[j * m_ + i] *= deviation;
    }
    noise_version_ = observation.noise_version;
  }

  void begin_increment() {
    if (!model_.observed_continuously) return;
    fill(increment_.mean, m_, T{});
    fill(increment_.R, m_ * m_, T{});
    ++increment_.noise_version;
  }

  // The trapezoidal rule for the integrals of h and R, which are an increment's moments.
  [[gnu::noinline]] void add_to_increment(const Sample<T>& piece, double share) {
    const Observation<T>& observation = observe(piece);
    for (int j = 0; j < m_; ++j) increment_.mean[j] += observation.mean[j] * (piece.dt * share);
    for (int j = 0; j < m_ * m_; ++j) increment_.R[j] += observation.R[j] * (piece.dt * share);
  }

  const ModelSpec& model_;
  const FilterSpec spec_{FormId::sqrt, nullptr, Method::sampling};
  int n_, m_, pieces_;
  Kernels<T> kernels_;
  std::shared_ptr<Moments<T>> moments_;
  Belief<T> truth_, prior_;
  Observation<T> increment_;
  T *draws_, *root_, *inverse_, *variances_;
  Index first_step_ = 0, noise_version_ = -1;
};

}  // namespace kalmanac
