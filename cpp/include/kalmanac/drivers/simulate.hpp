// Draws states and measurements from a model, one run in each lane.
#pragma once

#include "kalmanac/drivers/group.hpp"
#include "kalmanac/drivers/parallel.hpp"
#include "kalmanac/drivers/sampler.hpp"

namespace kalmanac {

// Even one run takes a set of lanes, so that run 0 has the same bits in a batch of any size.
template <class S>
void simulate(const ModelSpec& model, const SimulationJob& job) {
  using T = typename S::Scalar;
  const Log& log = job.log;
  Crew crew(job.execution, Group<T>::count(log), log.steps, step_cost(model));
  crew.run([&](Crew::Shift& shift) {
    HeapMemory<T> memory;
    Sampler<S> simulator(model, job.seed, memory);
    T* y = memory.take(model.measurements);
    Timeline<T> timeline(model, log, memory);
    for (Index number; shift.next(number);) {
      const Group<T> group(log, number);
      timeline.begin(group);
      simulator.begin(group.runs);
      simulator.health.retire(from_lanes<T>([&](int i) { return i >= group.size; }) != 0);
      simulator.draw_prior(RandomStream::initial_state);
      for (Index k = 0; k < log.steps && any(simulator.health.live()) && shift.tick(); ++k) {
        if (k > 0) simulator.advance(timeline.leaving(k - 1), RandomStream::process);
        simulator.measure(timeline.at(k), y);
        group.write(y, model.measurements, job.y, log.steps, k);
        group.write(simulator.state(), model.states, job.x, log.steps, k);
        if (simulator.health.failures() > 0) group.judge(simulator.health, k, job.verdicts);
      }
    }
  });
}

}  // namespace kalmanac
