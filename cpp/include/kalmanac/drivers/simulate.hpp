// Draws states and measurements from a model, one run in each lane.
#pragma once

#include "kalmanac/drivers/assembly.hpp"
#include "kalmanac/drivers/group.hpp"
#include "kalmanac/drivers/parallel.hpp"
#include "kalmanac/random/normal.hpp"

namespace kalmanac {

// The true state is a belief with no spread. Its moments are asked for in the square-root form,
// which makes each noise a Cholesky factor.
template <class S>
class Simulator {
 public:
  using T = typename S::Scalar;

  Simulator(const ModelSpec& model, std::uint64_t seed, Memory<T>& memory)
      : n_(model.states),
        m_(model.measurements),
        kernels_(select_kernels<S>(FormId::sqrt, n_)),
        moments_(select_moments<S>(model, {FormId::sqrt}, kernels_, memory)),
        truth_(Belief<T>::take(memory, n_, kernels_.stride)),
        random_{seed, {}},
        y_(memory.take(m_)),
        draws_(memory.take(std::max(n_, m_))),
        L_(memory.take(m_ * m_)),
        inverse_(memory.take(m_ * m_)),
        deviations_(memory.take(m_)) {}

  Health<T> health;

  const T* state() const { return truth_.mean(); }

  void begin(const Runs<T>& runs) {
    health.reset();
    random_.run = from_lanes<Bits<T>>([&](int i) { return runs.index[i]; });
    fill(truth_.data, truth_.size(), T{});
    moments_->begin(runs, truth_);
    disturb(truth_.cov(), RandomStream::initial_state, 0);
    fill(truth_.cov(), truth_.cov_size(), T{});
  }

  void advance(const Sample<T>& from) {
    const Transition<T>& step = moments_->transition(truth_, from, health);
    copy(step.mean, n_, truth_.mean());
    disturb(step.noise, RandomStream::process, from.step);
  }

  const T* measure(const Sample<T>& at) {
    const Observation<T>& observation = moments_->observation(truth_, at, health);
    if (observation.noise_version != noise_version_) {
      factor_ldl(m_, m_, observation.R, L_, deviations_, inverse_);
      for (int j = 0; j < m_; ++j) deviations_[j] = sqrt(deviations_[j]);
      noise_version_ = observation.noise_version;
    }
    random_.normals(RandomStream::measurement, at.step, m_, draws_);
    for (int j = 0; j < m_; ++j) draws_[j] *= deviations_[j];
    copy(observation.mean, m_, y_);
    add_lower(L_, m_, m_, y_);
    return y_;
  }

 private:
  void disturb(const T* factor, RandomStream stream, Index step) {
    random_.normals(stream, step, n_, draws_);
    add_lower(factor, n_, kernels_.stride, truth_.mean());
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

  int n_, m_;
  Kernels<T> kernels_;
  std::shared_ptr<Moments<T>> moments_;
  Belief<T> truth_;
  RandomSource<T> random_;
  T *y_, *draws_, *L_, *inverse_, *deviations_;
  Index noise_version_ = -1;
};

// Even one run takes a set of lanes, so that run 0 has the same bits in a batch of any size.
template <class S>
void simulate(const ModelSpec& model, const SimulationJob& job) {
  using T = typename S::Scalar;
  const Log& log = job.log;
  Crew crew(job.execution, Group<T>::count(log), log.steps, step_cost(model));
  crew.run([&](Crew::Shift& shift) {
    HeapMemory<T> memory;
    Simulator<S> simulator(model, job.seed, memory);
    Timeline<T> timeline(model, log, memory);
    for (Index number; shift.next(number);) {
      const Group<T> group(log, number);
      timeline.begin(group);
      simulator.begin(group.runs);
      for (Index k = 0; k < log.steps && shift.tick(); ++k) {
        if (k > 0) simulator.advance(timeline.leaving(k - 1));
        group.write(simulator.measure(timeline.at(k)), model.measurements, job.y, log.steps, k);
        group.write(simulator.state(), model.states, job.x, log.steps, k);
        if (simulator.health.failures() > 0) group.judge(simulator.health, k, job.verdicts);
      }
    }
  });
}

}  // namespace kalmanac
