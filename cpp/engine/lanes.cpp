// The drivers that work in lanes. They share so much that one file compiles faster than several.
#include "kalmanac/drivers/series.hpp"
#include "kalmanac/drivers/simulate.hpp"
#include "kalmanac/drivers/solo_core.hpp"
#include "kalmanac/drivers/solo_series.hpp"
#include "kalmanac/ensembles/solo_ensemble.hpp"
#include "kalmanac/longmemory/schur.hpp"
#include "kalmanac/mixtures/mixture_filter.hpp"
#include "kalmanac/random/rows.hpp"
#include "kalmanac/studies/study.hpp"
#include "target.hpp"

template <class S>
std::unique_ptr<kalmanac::SoloFilter> kalmanac::select_solo_filter(const ModelSpec& model,
                                                                   const FilterSpec& filter) {
  if (filter.method == Method::mixture) return std::make_unique<MixtureFilter<S>>(model, filter);
  return std::make_unique<SoloEnsemble<S>>(model, filter);
}

namespace kalmanac::target {

void run_batch(const ModelSpec& model, const FilterSpec& filter, const SeriesJob& job) {
  kalmanac::run_series<Batch>(model, filter, job);
}

void run_study(const ModelSpec& truth, const StudyJob& job) {
  kalmanac::run_study<Batch, kLargestFixedSize>(truth, job);
}

void run_solo_series(const ModelSpec& model, const FilterSpec& filter, const SeriesJob& job) {
  kalmanac::run_solo_series<Batch>(model, filter, job);
}

Stream* open_solo_stream(const ModelSpec& model, const FilterSpec& filter) {
  return new FilterStream<SoloCore<Batch>>(model, filter, 0);
}

void simulate(const ModelSpec& model, const SimulationJob& job) {
  kalmanac::simulate<Batch, kLargestFixedSize>(model, job);
}

bool run_schur(const SchurJob& job) { return SchurRun<kBatchRegister>(job).run(); }

void draw_rows(const NormalsJob& job) { kalmanac::draw_rows<Lanes>(job); }

}  // namespace kalmanac::target
