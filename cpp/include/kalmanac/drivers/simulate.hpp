// Draws states and measurements from a model, one run in each lane.
#pragma once

#include "kalmanac/drivers/group.hpp"
#include "kalmanac/drivers/parallel.hpp"
#include "kalmanac/drivers/sampler.hpp"

namespace kalmanac {

// Up to LargestFixed states, the loops over them are unrolled.
template <class S, int LargestFixed, class T = typename S::Scalar>
class Simulator {
 public:
  // Where `pattern` is given and zero, no measurement is taken. Its steps repeat.
  Simulator(const ModelSpec& model, const Log& log, std::uint64_t seed, const Source& pattern,
            int stretch, Memory<T>& memory)
      : sampler(model, seed, memory),
        x(memory.take(stretch * model.states)),
        y(memory.take(stretch * model.measurements)),
        sound(memory.template take_as<Mask<T>>(stretch)),
        n_(model.states),
        m_(model.measurements),
        pattern_(pattern),
        given_(log.sensor_draws),
        given_row_(memory.take(m_)),
        timeline_(model, log, memory),
        process_(RandomStream::process, n_, memory),
        sensor_(RandomStream::measurement, m_, memory) {}

  Sampler<S> sampler;
  T *x, *y;  // the rows of the last stretch; NaN in the lanes that are not `sound`
  Mask<T>* sound;

  void begin(const Group<T>& group) {
    timeline_.begin(group);
    runs_ = group.runs;
    sampler.begin(group.runs);
    sampler.health.retire(from_lanes<T>([&](int i) { return i >= group.size; }) != 0);
    sampler.draw_prior(RandomStream::initial_state);
    process_.forget();
    sensor_.forget();
  }

  template <int N = LargestFixed>
  void walk(Index first, int count) {
    if constexpr (N > 0) {
      if (n_ != N) return walk<N - 1>(first, count);
    }
    const int n = N == kDynamic ? n_ : N;
    for (int k = 0; k < count; ++k) {
      const Index step = first + k;
      if (step > 0) {
        sampler.template advance<N>([&]() -> auto& { return timeline_.leaving(step - 1); },
                                    [&] { return process_.at(sampler.random, step - 1); });
      }
      measure<N>(step, y + k * m_);
      for (int i = 0; i < n; ++i) x[k * n + i] = sampler.state()[i];
      sound[k] = sampler.health.live();
      if (!all(sound[k])) blank(k);
    }
  }

 private:
  template <int N>
  KALMANAC_INLINE void measure(Index step, T* row) {
    const double* taken = pattern_ ? pattern_.at(0, step % pattern_.steps) : nullptr;
    if (!taken || std::any_of(taken, taken + m_, [](double flag) { return flag != 0; })) {
      sampler.template measure<N>([&]() -> auto& { return timeline_.at(step); },
                                  given_ ? given_draws(step) : sensor_.at(sampler.random, step),
                                  row);
    }
    for (int j = 0; taken && j < m_; ++j) row[j] = taken[j] != 0 ? row[j] : not_a_number<T>();
  }

  [[gnu::noinline]] const T* given_draws(Index step) {
    gather(given_, runs_, step, m_, 1, given_row_, 1, 0);
    return given_row_;
  }

  [[gnu::noinline]] void blank(int k) {
    for (T* at = x + k * n_; at < x + (k + 1) * n_; ++at)
      *at = select(sound[k], *at, not_a_number<T>());
    for (T* at = y + k * m_; at < y + (k + 1) * m_; ++at)
      *at = select(sound[k], *at, not_a_number<T>());
  }

  int n_, m_;
  Source pattern_, given_;
  T* given_row_;
  Runs<T> runs_;
  Timeline<T> timeline_;
  NormalSupply<T> process_, sensor_;
};

// Even one run takes a set of lanes, so that run 0 has the same bits in a batch of any size.
template <class S, int LargestFixed>
void simulate(const ModelSpec& model, const SimulationJob& job) {
  using T = typename S::Scalar;
  const Log& log = job.log;
  Crew crew(job.execution, Group<T>::count(log), log.steps, step_cost(model));
  crew.run([&](Crew::Shift& shift) {
    HeapMemory<T> memory;
    Simulator<S, LargestFixed> simulator(model, log, job.seed, {}, 1, memory);
    const Health<T>& health = simulator.sampler.health;
    for (Index number; shift.next(number);) {
      const Group<T> group(log, number);
      simulator.begin(group);
      for (Index k = 0; k < log.steps && any(health.live()) && shift.tick(); ++k) {
        simulator.walk(k, 1);
        group.write(simulator.y, model.measurements, job.y, log.steps, k);
        group.write(simulator.x, model.states, job.x, log.steps, k);
        if (health.failures() > 0) group.judge(health, k, job.verdicts);
      }
    }
  });
}

}  // namespace kalmanac
