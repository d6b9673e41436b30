// Whole logs through a SoloFilter, one run at a time.
#pragma once

#include "kalmanac/drivers/parallel.hpp"
#include "kalmanac/drivers/recorder.hpp"
#include "kalmanac/drivers/solo_filter.hpp"

namespace kalmanac {

class SoloWorker {
 public:
  SoloWorker(const ModelSpec& model, const FilterSpec& spec, const SeriesJob& job,
             SoloFilter& filter)
      : model_(model),
        spec_(spec),
        job_(job),
        snapshot_size_(filter.snapshot_size()),
        filter_(filter),
        timeline_(model, job.log, memory_),
        y_(memory_.take(model.measurements)),
        cov_(memory_.take(model.states * model.states)) {}

  void run(Index run, Crew::Shift& shift) {
    const Group<double> group(job_.log, run);
    const bool resumes = job_.start.snapshot != nullptr;
    const Index first_step = resumes ? job_.start.step[run] + 1 : 0;
    filter_.begin(run, first_step);
    if (resumes) filter_.resume(job_.start.snapshot + run * snapshot_size_);
    resumes ? timeline_.begin(group, job_.start) : timeline_.begin(group);
    for (Index k = 0; k < group.longest && shift.tick(); ++k) {
      group.read(job_.log.y, k, model_.measurements, y_);
      if (k > 0 || resumes) filter_.predict(timeline_.leaving(k - 1, y_));
      take_row(run * job_.log.steps + k, timeline_.at(k));
      if (filter_.status() != Status::ok) {
        job_.verdicts.status[run] = filter_.status();
        job_.verdicts.sample[run] = k;
        break;
      }
      if (k + 1 == group.longest) finish(run, first_step, timeline_.at(k));
    }
    blank_the_rest(model_, spec_, job_, snapshot_size_, run, group.longest);
  }

 private:
  void take_row(Index row, const Sample<double>& at) {
    const Records& out = job_.records;
    const int n = model_.states, m = model_.measurements;
    if (out.y_mean || out.y_cov) {
      filter_.expect(y_, at, out.y_mean ? out.y_mean + row * m : nullptr,
                     out.y_cov ? out.y_cov + row * m * m : nullptr);
    }
    const bool reads = out.innovation || out.whitened || out.nis;
    if (filter_.status() == Status::ok) filter_.update(y_, at, nullptr, reads);
    if (filter_.status() != Status::ok) return;
    const Reading reading = filter_.reading();
    for (int j = 0; j < m; ++j) {
      if (out.innovation) out.innovation[row * m + j] = reading.entries[j].innovation;
      if (out.whitened) out.whitened[row * m + j] = reading.entries[j].whitened();
    }
    if (out.nis) out.nis[row] = reading.nis;
    if (out.rejected) out.rejected[row] = reading.rejected;
    filter_.record(out, row);
    if (!out.mean && !out.cov && !out.std) return;
    double* cov = out.cov ? out.cov + row * n * n : out.std ? cov_ : nullptr;
    filter_.moments(out.mean ? out.mean + row * n : nullptr, cov);
    for (int i = 0; out.std && i < n; ++i) out.std[row * n + i] = std::sqrt(cov[i * n + i]);
  }

  void finish(Index run, Index first_step, const Sample<double>& last) {
    const int n = model_.states;
    filter_.moments(job_.final_mean + run * n, job_.final_cov + run * n * n);
    filter_.snapshot(job_.final.snapshot + run * snapshot_size_);
    copy(last.u, model_.inputs, job_.final.u + run * model_.inputs);
    job_.final.t[run] = last.t;
    job_.final.step[run] = first_step + last.step;
    job_.loglik[run] = filter_.loglik();
  }

  const ModelSpec& model_;
  const FilterSpec& spec_;
  const SeriesJob& job_;
  Index snapshot_size_;
  HeapMemory<double> memory_;
  SoloFilter& filter_;
  Timeline<double> timeline_;
  double *y_, *cov_;
};

template <class S>
void run_solo_series(const ModelSpec& model, const FilterSpec& spec, const SeriesJob& job) {
  Crew crew(job.execution, job.log.runs, job.log.steps,
            step_cost(model) * static_cast<double>(spec.members));
  crew.run([&](Crew::Shift& shift) {
    const auto filter = select_solo_filter<S>(model, spec);
    SoloWorker worker(model, spec, job, *filter);
    for (Index run; shift.next(run);) worker.run(run, shift);
  });
}

}  // namespace kalmanac
