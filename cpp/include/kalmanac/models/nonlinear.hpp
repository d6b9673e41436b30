// The moments of a model given by functions.
#pragma once

#include "kalmanac/filters/spec.hpp"
#include "kalmanac/models/linear.hpp"
#include "kalmanac/models/linearisers.hpp"
#include "kalmanac/models/missing.hpp"

namespace kalmanac {

// Discrete time. Its linearisers must use `call`, and are attached before it is used. Without one
// for h, the measurement is the linear H x.
template <class T>
class NonlinearMoments : public Moments<T>, Guide<T> {
 public:
  NonlinearMoments(const ModelSpec& spec, const FilterSpec& filter, const Kernels<T>& kernels,
                   Memory<T>& memory)
      : call(spec, memory),
        spec_(spec),
        kernels_(kernels),
        work_(memory.take(work_size(kernels.n, kernels.stride))),
        scale_(memory.take((kernels.n + 2) * kernels.stride)),
        process_(spec.Q, spec.Q_function, kernels.n, kernels.stride, memory),
        step_(Transition<T>::take(memory, kernels.n, kernels.stride)),
        sensor_(spec.R, spec.R_function, spec.measurements, spec.measurements, memory),
        observation_(Observation<T>::take(memory, spec.measurements, kernels.stride)),
        missing_(spec.measurements, kernels.n, kernels.stride, memory),
        check_spread_(filter.sigma.may_be_indefinite) {
    const bool fixed = spec.H && !sensor_.varies() && spec.measurement_angles.count == 0;
    if (fixed && !spec.observed_continuously) this->fixed_observation = &observation_;
    observation_.sensor_noise = sensor_.matrix();
    if (!spec.continuous) step_.plant_noise = process_.matrix();
    const bool autonomous =
        !spec.uses_time && spec.inputs == 0 && !process_.varies() && !spec.params.varies();
    const bool one_call = filter.method == Method::sampling
                              ? !spec.f.value.calls_back
                              : filter.method == Method::tangent && !spec.f.value;
    if (autonomous && one_call && !spec.continuous) this->own_guide = this;
    this->constrained = spec.lower || spec.state_angles.count > 0;
    this->iterations = spec.H ? 1 : filter.iterations;
  }

  FunctionCaller<T> call;

  Mapping f_mapping() const {
    const Angles angles(spec_.continuous ? IndexList{}
                                         : spec_.state_angles);  // a rate does not wrap
    return {spec_.f, spec_.states, angles, kernels_.stride, false};
  }

  Mapping h_mapping() const {
    return {spec_.h, spec_.measurements, Angles(spec_.measurement_angles), kernels_.stride, true};
  }

  void attach(Lineariser<T>* f, Lineariser<T>* h) {
    f_ = f;
    h_ = h;
  }

  void begin(const Runs<T>& runs, Belief<T>& prior) override {
    const int n = spec_.states, m = spec_.measurements;
    load_prior(spec_, kernels_, runs, prior, step_.Q, work_);
    mean_ = prior.mean();
    call.begin(runs);
    process_.begin(runs);
    sensor_.begin(runs);
    copy(process_.matrix(), n * kernels_.stride, step_.Q);
    kernels_.assign(n, step_.noise, step_.Q, work_);
    copy(sensor_.matrix(), m * m, observation_.R);
    if (spec_.H) gather(spec_.H, runs, 0, m, n, observation_.Ht, kernels_.stride, 1);
    step_.noise_version = observation_.noise_version = observation_.matrix_version = ++version_;
  }

  const Transition<T>& transition(const Belief<T>& belief, const Sample<T>& from,
                                  Health<T>& health) override {
    const int n = kernels_.n, stride = kernels_.stride;
    const bool fresh_noise = f_->spreads || process_.varies();
    call.prepare(from, health.live());
    if (fresh_noise) {
      refresh_process(from.step, belief, health);
      copy(process_.matrix(), n * stride, step_.Q);
    }
    f_->linearise(belief.mean(), scale_for(*f_, belief), step_.mean, step_.F, step_.Q, stride);
    if (!from.unchecked)
      health.fail(!kernels_.finite(n, step_.mean, step_.F), Status::f_not_finite);
    step_.matrix_version = ++version_;
    if (fresh_noise) {
      if (check_spread_) health.fail(!process_.is_covariance(step_.Q), Status::negative_spread);
      kernels_.assign(n, step_.noise, step_.Q, work_);
      step_.noise_version = version_;
    }
    return step_;
  }

  const Observation<T>& observation(const Belief<T>& belief, const Sample<T>& at,
                                    Health<T>& health) override {
    const int m = spec_.measurements;
    call.prepare(at, health.live());
    missing_.begin(at.y);
    if (rewrites_sensor_noise()) {
      refresh_sensor(at.step, belief, health);
      copy(sensor_.matrix(), m * m, observation_.R);
      observation_.noise_version = ++version_;
    }
    if (h_) {
      h_->linearise(belief.mean(), scale_for(*h_, belief), observation_.mean, observation_.Ht,
                    observation_.R, m);
      T* spread = h_->spreads ? observation_.R : nullptr;
      health.fail(!missing_.check_function(observation_, spread), Status::h_not_finite);
      if (check_spread_)
        health.fail(!missing_.check_noise(sensor_, observation_.R), Status::negative_spread);
      observation_.matrix_version = ++version_;
    } else {
      kernels_.measure(kernels_.n, observation_.Ht, m, belief.mean(), observation_.mean);
    }
    Angles(spec_.measurement_angles).wrap(observation_.mean);
    observation_.undefined = missing_.undefined();
    if (!all(health.live())) silence(!health.live());
    return observation_;
  }

  T* parameters() override { return call.parameters(); }

  void align(const T* y, T* expected) const override {
    Angles(spec_.measurement_angles).bring_near(y, expected);
  }

  void constrain(T* mean, T* correction) const override {
    for (int i = 0; correction && spec_.lower && i < spec_.states; ++i) {
      correction[i] += clip(mean[i], spec_.lower[i], spec_.upper[i]) - mean[i];
    }
    constrain_state(spec_, mean);
  }

 protected:
  KALMANAC_INLINE void refresh_process(Index step, const Belief<T>& belief, Health<T>& health) {
    if (process_.refresh(step, belief.mean(), call))
      health.fail(!process_.is_covariance(process_.matrix()), Status::invalid_q);
  }

  KALMANAC_INLINE void refresh_sensor(Index step, const Belief<T>& belief, Health<T>& health) {
    if (sensor_.refresh(step, belief.mean(), call))
      health.fail(!missing_.check_noise(sensor_, sensor_.matrix()), Status::invalid_r);
  }

  const ModelSpec& spec_;
  const Kernels<T>& kernels_;
  T *work_, *scale_;
  Noise<T> process_;
  Transition<T> step_;
  Noise<T> sensor_;
  Observation<T> observation_;
  MissingEntries<T> missing_;
  Lineariser<T>*f_ = nullptr, *h_ = nullptr;
  Index version_ = 0;

 private:
  const Transition<T>& transition(int) final {
    call(spec_.f.value ? spec_.f.value : spec_.f.jacobian, mean_, step_.mean, step_.F,
         kernels_.stride);
    return step_;
  }

  KALMANAC_INLINE const T* scale_for(const Lineariser<T>& lineariser, const Belief<T>& belief) {
    if (lineariser.needs == Lineariser<T>::Needs::nothing) return nullptr;
    if (lineariser.needs == Lineariser<T>::Needs::root) {
      kernels_.root(kernels_.n, belief.cov(), scale_, work_);
    } else if (lineariser.needs == Lineariser<T>::Needs::moments) {
      const int n = kernels_.n;
      kernels_.moments(n, belief.data, scale_, scale_ + n, work_);
      if (!lineariser.spreads) copy(belief.correction(), n, scale_ + n + n * n);
    } else {
      kernels_.variances(kernels_.n, belief.cov(), scale_);
      for (int i = 0; i < kernels_.n; ++i) scale_[i] = sqrt(scale_[i]);
    }
    return scale_;
  }

  bool rewrites_sensor_noise() const { return sensor_.varies() || (h_ && h_->spreads); }

  // A lane that sits the update out still goes through its arithmetic, so it must hold no NaN.
  void silence(const Mask<T>& lanes) {
    const int m = observation_.size;
    for (int j = 0; h_ && j < m * kernels_.stride; ++j) {
      observation_.Ht[j] = only_where(!lanes, observation_.Ht[j]);
    }
    for (int j = 0; rewrites_sensor_noise() && j < m * m; ++j) {
      observation_.R[j] = select(lanes, splat<T>(j % (m + 1) == 0), observation_.R[j]);
    }
  }

  const T* mean_ = nullptr;
  bool check_spread_;
};

}  // namespace kalmanac
