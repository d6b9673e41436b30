// The bootstrap particle filter and the ensemble Kalman filter, for one run, with members in lanes.
//
// Both move every member through the model, and both judge a measurement by the mean and covariance
// of what the members predict. One then reweights its members and the other shifts them.
#pragma once

#include "kalmanac/drivers/sampler.hpp"
#include "kalmanac/ensembles/cloud.hpp"
#include "kalmanac/ensembles/sensor.hpp"

namespace kalmanac {

// S is a Shape of lanes.
template <class S>
class EnsembleFilter {
 public:
  using T = typename S::Scalar;
  using Sensor = EnsembleSensor<T>;

  EnsembleFilter(const ModelSpec& model, const FilterSpec& spec)
      : model_(model),
        spec_(spec),
        n_(model.states),
        size_(spec.members),
        groups_((size_ + kLanes<T> - 1) / kLanes<T>),
        sampler_(model, spec.seed, memory_),
        now_{Cloud<T>(groups_, n_, Angles(model.state_angles)), std::vector<T>(groups_)},
        saved_(now_),
        spare_(now_.cloud),
        own_(groups_, model.measurements, Angles(model.measurement_angles), sampler_.kernels(),
             memory_),
        u_(memory_.take(model.inputs)),
        sums_(memory_.take(n_ * n_)),
        mean_(static_cast<std::size_t>(n_)),
        cov_(static_cast<std::size_t>(model.state_angles.count > 0 ? n_ * n_ : 0)) {
    own_.gate = spec.gate;
  }

  static Index snapshot_size(const ModelSpec& model, const FilterSpec& spec) {
    return spec.members * (model.states + 1) + 1;
  }

  void begin(Index run, Index first_step) {
    Runs<T> runs;
    fill(runs.index, kLanes<T>, run);
    fill(runs.first_step, kLanes<T>, first_step);
    first_step_ = first_step;
    sampler_.begin(runs);
    sampler_.random.run += static_cast<std::uint64_t>(spec_.first_run);
    status_ = Status::ok;
    now_.loglik = now_.updates = 0;
    weigh_equally();
    each_group([&](Index) { sampler_.draw_prior(RandomStream::member_prior); }, true);
  }

  Status status() const { return status_; }
  double loglik() const { return now_.loglik; }
  Sensor& own_sensor() { return own_; }

  double effective_size() const {
    T squares{};
    for (const T& weight : now_.weights) squares += square(weight);
    return 1 / horizontal_sum(squares);
  }

  void moments(double* mean, double* cov) {
    now_.cloud.mean(now_.weights, mean_.data());
    if (mean) copy(mean_.data(), n_, mean);
    if (cov)
      now_.cloud.covariance(now_.weights, mean_.data(), now_.cloud, mean_.data(), unbiased(), sums_,
                            cov);
  }

  // Resampling waits until here, so that estimates come from the weighted members.
  void predict(const Sample<double>& from) {
    if (weighted() && effective_size() < spec_.resample_below * static_cast<double>(size_)) {
      resample(first_step_ + from.step);
    }
    const Sample<T> sample = in_lanes(from);
    each_group([&](Index) { sampler_.advance(sample, RandomStream::member_process); }, true);
    if (status_ == Status::ok && !now_.cloud.spread_is_finite(now_.weights))
      status_ = Status::prediction_overflow;
  }

  // Has the members predict the measurement. `other` describes a sensor that is not the model's.
  void expect(const double* y, const Sample<double>& at, const SensorSpec* other, Sensor& sensor) {
    const bool own_matrix = !other || !other->H;
    const bool turns = !own_matrix && model_.state_angles.count > 0;
    sensor.begin(y, other);
    if (turns) {
      now_.cloud.mean(now_.weights, mean_.data());
      bool known = false;
      sensor.find_angles(model_, mean_.data(), [&] {
        if (!std::exchange(known, true)) moments(nullptr, cov_.data());
        return cov_.data();
      });
    }
    Sample<T> sample = in_lanes(at);
    sample.y = sensor.y_in_lanes();
    each_group(
        [&](Index g) {
          // H x is linear only in members that are all on one side of the circle.
          for (int k = 0; turns && k < model_.state_angles.count; ++k) {
            const int i = model_.state_angles.index[k];
            sampler_.state()[i] = nearest_turn(splat<T>(mean_[i]), sampler_.state()[i]);
          }
          const Observation<T>* model = own_matrix ? &sampler_.observe(sample) : nullptr;
          sensor.add_group(g, sampler_.state(), model, now_.weights[g], weighted(), sampler_.random,
                           static_cast<Index>(now_.updates), sampler_.member);
        },
        false);
    sensor.summarise(now_.weights, unbiased());
  }

  void update(const double* y, const Sample<double>& at, const SensorSpec* other, Sensor& sensor) {
    if (std::all_of(y, y + sensor.size, is_nan<double>)) return sensor.clear();
    expect(y, at, other, sensor);
    if (status_ != Status::ok) return;
    status_ = sensor.judge(weighted());
    if (status_ != Status::ok || sensor.rejected) return;
    weighted() ? reweigh(sensor) : shift(sensor);
    ++now_.updates;
  }

  // The members, their weights, and how many updates have drawn noise.
  void snapshot(double* out) const {
    for (Index k = 0; k < size_; ++k) {
      for (int i = 0; i < n_; ++i) *out++ = now_.cloud.get(k, i);
      *out++ = lane(now_.weights[k / kLanes<T>], k % kLanes<T>);
    }
    *out = now_.updates;
  }

  void resume(const double* snapshot) {
    for (Index k = 0; k < groups_ * kLanes<T>; ++k) {
      const double* member = snapshot + std::min(k, size_ - 1) * (n_ + 1);
      for (int i = 0; i < n_; ++i) now_.cloud.set(k, i, member[i]);
      set_lane(now_.weights[k / kLanes<T>], k % kLanes<T>, k < size_ ? member[n_] : 0);
    }
    now_.updates = snapshot[size_ * (n_ + 1)];
    if (!(now_.updates >= 0 && now_.updates < 0x1p53)) status_ = Status::prediction_overflow;
  }

  void set_loglik(double loglik) { now_.loglik = loglik; }

  void remember() {
    status_ = Status::ok;
    saved_ = now_;
  }

  void undo() { now_ = saved_; }

  Sensor new_sensor(int size, bool own_matrix) {
    const Angles angles(own_matrix ? model_.measurement_angles : IndexList{});
    return Sensor(groups_, size, angles, sampler_.kernels(), memory_);
  }

 private:
  struct Members {
    Cloud<T> cloud;
    std::vector<T> weights;
    double loglik = 0, updates = 0;
  };

  bool weighted() const { return spec_.method == Method::particles; }
  double unbiased() const {
    return weighted() ? 1 : static_cast<double>(size_) / static_cast<double>(size_ - 1);
  }

  Mask<T> real(Index g) const {
    return from_lanes<T>([&](int i) { return g * kLanes<T> + i; }) < static_cast<double>(size_);
  }

  void weigh_equally() {
    for (Index g = 0; g < groups_; ++g)
      now_.weights[g] = only_where(real(g), splat<T>(1.0 / static_cast<double>(size_)));
  }

  Sample<T> in_lanes(const Sample<double>& sample) {
    for (int k = 0; sample.u && k < model_.inputs; ++k) u_[k] = sample.u[k];
    return {sample.step, u_, sample.t, sample.dt};
  }

  // Puts each group in the sampler and calls visit(g); `moves` says to take its states back.
  template <class Visit>
  void each_group(Visit visit, bool moves) {
    for (Index g = 0; g < groups_ && status_ == Status::ok; ++g) {
      sampler_.health.reset();
      if (g + 1 == groups_) sampler_.health.retire(!real(g));
      sampler_.member = from_lanes<Bits<T>>([&](int i) { return g * kLanes<T> + i; });
      copy(now_.cloud.group(g), n_, sampler_.state());
      visit(g);
      if (moves) copy_where(sampler_.health.live(), sampler_.state(), n_, now_.cloud.group(g));
      for (int i = 0; sampler_.health.failures() > 0 && status_ == Status::ok; ++i) {
        status_ = sampler_.health.status(i);
      }
    }
  }

  // weight <- weight p(y | member), scaled by the largest so that nothing underflows.
  void reweigh(const Sensor& sensor) {
    T peaks = -infinity<T>();
    for (Index g = 0; g < groups_; ++g) {
      peaks = max(peaks, select(now_.weights[g] > 0, sensor.log_density[g], peaks));
    }
    double peak = lane(peaks, 0);
    for (int i = 1; i < kLanes<T>; ++i) peak = std::max(peak, lane(peaks, i));
    T sums{};
    for (Index g = 0; g < groups_; ++g) {
      T& weight = now_.weights[g];
      sums += weight =
          only_where(weight > 0, weight * detail::exp_negative(sensor.log_density[g] - peak));
    }
    const double total = horizontal_sum(sums);
    if (!(total > kTiny<T> && is_finite(peak))) status_ = Status::update_overflow;
    for (T& weight : now_.weights) weight *= 1 / total;
    now_.loglik += peak + std::log(total);
  }

  // x <- x + K (y + v - h(x)), with a fresh draw v of the measurement noise for each member.
  void shift(Sensor& sensor) {
    now_.cloud.mean(now_.weights, mean_.data());
    sensor.find_gain(now_.cloud, mean_.data(), now_.weights, unbiased());
    for (Index g = 0; g < groups_; ++g) {
      sensor.apply_gain(g, now_.cloud.group(g));
      constrain_state(model_, now_.cloud.group(g));
    }
    now_.loglik += sensor.gaussian_loglik;
  }

  // Systematic: one uniform draw places `size` evenly spaced pointers along the weights.
  void resample(Index step) {
    T offset, unused;
    sampler_.random.uniform_pair(RandomStream::resampling, step, Bits<T>{}, offset, unused);
    const auto weight = [&](Index k) { return lane(now_.weights[k / kLanes<T>], k % kLanes<T>); };
    const double spacing = 1 / static_cast<double>(size_);
    Index source = 0;
    double reached = weight(0);
    for (Index k = 0; k < size_; ++k) {
      const double pointer = (static_cast<double>(k) + lane(offset, 0)) * spacing;
      while (reached < pointer && source + 1 < size_) reached += weight(++source);
      for (int i = 0; i < n_; ++i) spare_.set(k, i, now_.cloud.get(source, i));
    }
    now_.cloud.swap(spare_);
    weigh_equally();
  }

  const ModelSpec& model_;
  const FilterSpec& spec_;
  int n_;
  Index size_, groups_, first_step_ = 0;
  HeapMemory<T> memory_;
  Sampler<S> sampler_;
  Members now_, saved_;
  Cloud<T> spare_;
  Sensor own_;
  T *u_, *sums_;
  std::vector<double> mean_, cov_;
  Status status_ = Status::ok;
};

}  // namespace kalmanac
