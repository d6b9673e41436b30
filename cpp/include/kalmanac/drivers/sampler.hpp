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
        draws_(memory.take(std::max(n_, m_))),
        L_(memory.take(m_ * m_)),
        inverse_(memory.take(m_ * m_)),
        deviations_(memory.take(m_)),
        increment_(memory.take(m_)),
        density_(memory.take(model.observed_continuously ? m_ * m_ : 0)) {}

  Health<T> health;
  RandomSource<T> random;
  Bits<T> member{};  // which of a run's states each lane holds

  T* state() const { return truth_.mean(); }
  const Kernels<T>& kernels() const { return kernels_; }

  void begin(const Runs<T>& runs) {
    health.reset();
    random.run = from_lanes<Bits<T>>([&](int i) { return runs.index[i]; });
    first_step_ = runs.first_step[0];
    fill(prior_.data, prior_.size(), T{});
    moments_->begin(runs, prior_);
    begin_increment();
  }

  void draw_prior(RandomStream stream) {
    copy(prior_.mean(), n_, state());
    disturb(prior_.cov(), stream, 0, 0);
  }

  // A continuous nonlinear model is crossed in pieces, each Gaussian about its own start.
  void advance(const Sample<T>& from, RandomStream stream) {
    Sample<T> piece = from;
    piece.dt = from.dt / pieces_;
    begin_increment();
    for (int k = 0; k < pieces_; ++k, piece.t += piece.dt) {
      if (model_.observed_continuously) add_to_increment(piece, k == 0 ? 0.5 : 1);
      const Transition<T>& step = moments_->transition(truth_, piece, health);
      copy(step.mean, n_, state());
      disturb(step.noise, stream, first_step_ + from.step, k);
    }
    if (model_.observed_continuously) add_to_increment(piece, 0.5);
  }

  const Observation<T>& observe(const Sample<T>& at) {
    return moments_->observation(truth_, at, health);
  }

  void measure(const Sample<T>& at, T* y) {
    const bool sampled = !model_.observed_continuously;
    const Observation<T> observation =
        sampled ? observe(at)
                : Observation<T>{m_, increment_, nullptr, density_, m_, 0, noise_version_ + 1};
    if (observation.noise_version != noise_version_) {
      factor_ldl(m_, m_, observation.R, L_, deviations_, inverse_);
      for (int j = 0; j < m_; ++j) deviations_[j] = sqrt(deviations_[j]);
      noise_version_ = observation.noise_version;
    }
    random.normals(RandomStream::measurement, at.step, m_, draws_);
    for (int j = 0; j < m_; ++j) draws_[j] *= deviations_[j];
    copy(observation.mean, m_, y);
    add_lower(L_, m_, m_, y);
    if (sampled) Angles(model_.measurement_angles).wrap(y);
  }

 private:
  void begin_increment() {
    if (!model_.observed_continuously) return;
    fill(increment_, m_, T{});
    fill(density_, m_ * m_, T{});
  }

  // The trapezoidal rule for the integrals of h and R, which are an increment's moments.
  [[gnu::noinline]] void add_to_increment(const Sample<T>& piece, double share) {
    const Observation<T>& observation = observe(piece);
    for (int j = 0; j < m_; ++j) increment_[j] += observation.mean[j] * (piece.dt * share);
    for (int j = 0; j < m_ * m_; ++j) density_[j] += observation.R[j] * (piece.dt * share);
  }

  void disturb(const T* factor, RandomStream stream, Index step, int piece) {
    const auto blocks = static_cast<std::uint64_t>((n_ + 1) / 2);
    const Bits<T> first =
        (member * static_cast<std::uint64_t>(pieces_) + static_cast<std::uint64_t>(piece)) * blocks;
    random.normals(stream, step, n_, draws_, first);
    add_lower(factor, n_, kernels_.stride, state());
    constrain_state(model_, state());
  }

  // out += L draws
  void add_lower(const T* L, int size, int stride, T* out) {
    T probe{};
    for (int i = 0; i < size; ++i) {
      T sum = out[i];
      for (int j = 0; j <= i; ++j) sum += L[j * stride + i] * draws_[j];
      probe += out[i] = sum;
    }
    health.fail(!is_finite(probe), Status::prediction_overflow);
  }

  const ModelSpec& model_;
  const FilterSpec spec_{FormId::sqrt, nullptr, Method::sampling};
  int n_, m_, pieces_;
  Kernels<T> kernels_;
  std::shared_ptr<Moments<T>> moments_;
  Belief<T> truth_, prior_;
  T *draws_, *L_, *inverse_, *deviations_, *increment_, *density_;
  Index first_step_ = 0, noise_version_ = -1;
};

}  // namespace kalmanac
