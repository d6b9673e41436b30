// The drivers that work in lanes. They share so much that one file compiles faster than several.
#include "kalmanac/drivers/ensemble_core.hpp"
#include "kalmanac/drivers/ensemble_series.hpp"
#include "kalmanac/drivers/series.hpp"
#include "kalmanac/drivers/simulate.hpp"
#include "kalmanac/studies/study.hpp"
#include "target.hpp"

namespace kalmanac::target {

void run_batch(const ModelSpec& model, const FilterSpec& filter, const SeriesJob& job) {
  kalmanac::run_series<Batch>(model, filter, job);
}

void run_study(const ModelSpec& truth, const StudyJob& job) {
  kalmanac::run_study<Batch, kLargestFixedSize>(truth, job);
}

void run_ensemble_series(const ModelSpec& model, const FilterSpec& filter, const SeriesJob& job) {
  kalmanac::run_ensemble_series<Batch>(model, filter, job);
}

Stream* open_ensemble_stream(const ModelSpec& model, const FilterSpec& filter) {
  return new FilterStream<EnsembleCore<Batch>>(model, filter, 0);
}

void simulate(const ModelSpec& model, const SimulationJob& job) {
  kalmanac::simulate<Batch, kLargestFixedSize>(model, job);
}

}  // namespace kalmanac::target
