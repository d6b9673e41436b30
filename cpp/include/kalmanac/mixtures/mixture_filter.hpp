// A weighted sum of Gaussian filters: a bank, or with switching the interacting multiple model
// filter of Blom and Bar-Shalom. Each update multiplies a weight by its member's likelihood.
#pragma once

#include <deque>

#include "kalmanac/core/ldl.hpp"
#include "kalmanac/drivers/solo_filter.hpp"
#include "kalmanac/mixtures/members.hpp"
#include "kalmanac/models/limits.hpp"
#include "kalmanac/random/normal.hpp"

namespace kalmanac {

template <class S>
class MixtureFilter final : public SoloFilter {
  using T = typename S::Scalar;
  using Group = MemberGroup<S>;

 public:
  MixtureFilter(const ModelSpec& model, const FilterSpec& spec)
      : model_(model),
        switching_(model.mixture.switching),
        n_(model.states),
        m_(model.measurements),
        members_(spec.members),
        entries_(static_cast<std::size_t>(m_)) {
    Index first = 0;
    for (const MemberSet* set = model.mixture.sets; first < members_; first += (set++)->count) {
      for (Index k = 0; k < set->count; k += kLanes<T>)
        groups_.emplace_back(model, *set, k, first + k);
    }
    const int most = std::max(n_, m_);
    for (T** vector : {&y_, &offset_, &centre_}) *vector = lanes_.take(most);
    u_ = lanes_.take(model.inputs);
    sums_ = lanes_.take(most * most);
    mean_ = plain_.take(most);
    cov_ = plain_.take(most * most);
    factors_ = plain_.take(2 * m_ * m_ + m_);
    chances_ = plain_.take(switching_ ? static_cast<int>(members_) : 0);
  }

  void begin(Index, Index first_step) override {
    for (Group& group : groups_) {
      group.begin(first_step);
      group.log_weight = group.in_lanes(model_.mixture.log_prior, kNever);
    }
    status_ = Status::ok;
    loglik_ = 0;
    awaken();
  }

  void predict(const Sample<double>& from) override {
    if (switching_) interact();
    const Sample<T> sample = in_lanes(from);
    each_live([&](Group& group) { group.filter.predict([&]() -> auto& { return sample; }); });
  }

  void expect(const double* y, const Sample<double>& at, double* mean, double* cov) override {
    const Sample<T> sample = in_lanes(at);
    for (int j = 0; j < m_; ++j) y_[j] = splat<T>(y[j]);
    each_live(
        [&](Group& group) { group.take_measurement(sample, y_, group.log_weight < kNegligible); });
    weigh();
    blend(m_, Angles(model_.measurement_angles), mean, cov);
  }

  void update(const double* y, const Sample<double>& at, const SensorSpec*, bool reads) override {
    nis_ = not_a_number<double>();
    for (Entry<double>& entry : entries_) entry.innovation = nis_;
    if (std::all_of(y, y + m_, is_nan<double>)) return;
    if (reads && !model_.observed_continuously) read(y, at);
    if (status_ != Status::ok) return;
    const Sample<T> sample = in_lanes(at);
    for (int j = 0; j < m_; ++j) y_[j] = splat<T>(y[j]);
    if (reads && model_.observed_continuously) weigh();
    each_live([&](Group& group) {
      group.filter.likelihood = {};
      group.filter.update(y_, [&]() -> auto& { return sample; }, group.parts.channel);
    });
    if (status_ != Status::ok) return;
    if (reads && model_.observed_continuously) read_signal();
    for (Group& group : groups_) {
      group.log_weight += only_where(group.filter.health.live(), log_of(group.filter.likelihood));
    }
    loglik_ += normalise();
  }

  Status status() const override { return status_; }
  double loglik() const override { return loglik_; }
  Reading reading() const override { return {m_, entries_.data(), nis_, false}; }

  void moments(double* mean, double* cov) override {
    for (Group& group : groups_) group.take_state(cov != nullptr);
    weigh();
    blend(n_, Angles(model_.state_angles), mean, cov);
  }

  void record(const Records& out, Index row) override {
    if (!out.log_weights) return;
    for (Group& group : groups_)
      group.write(&group.log_weight, 1, out.log_weights + row * members_);
  }

  // The groups' diffuse starts, the groups, and then every member's mean, covariance and log
  // weight.
  Index snapshot_size() const override {
    Index size = starts_size() + members_ * (n_ + n_ * n_ + 1);
    for (const Group& group : groups_) size += group.snapshot_size();
    return size;
  }

  void snapshot(double* out) override {
    double* starts = std::exchange(out, out + starts_size());
    for (Group& group : groups_) {
      group.snapshot(std::exchange(out, out + group.snapshot_size()),
                     std::exchange(starts, starts + group.starts_size()));
    }
    for (Group& group : groups_) {
      group.take_state(true);
      group.write(group.mean, n_, out);
      group.write(group.cov, n_ * n_, out + members_ * n_);
      group.write(&group.log_weight, 1, out + members_ * (n_ + n_ * n_));
    }
  }

  void resume(const double* snapshot, double loglik) override {
    const double* log_weights = snapshot + snapshot_size() - members_;
    const double* starts = std::exchange(snapshot, snapshot + starts_size());
    for (Group& group : groups_) {
      if (!group.resume(std::exchange(snapshot, snapshot + group.snapshot_size()),
                        std::exchange(starts, starts + group.starts_size()))) {
        status_ = Status::update_overflow;
      }
      group.log_weight = group.in_lanes(log_weights, kNever);
    }
    loglik_ = loglik;
    awaken();
    if (!is_finite(*std::max_element(log_weights, log_weights + members_)))
      status_ = Status::update_overflow;
  }

  void remember() override {
    status_ = Status::ok;
    saved_loglik_ = loglik_;
    for (Group& group : groups_) group.remember();
  }

  void undo() override {
    loglik_ = saved_loglik_;
    for (Group& group : groups_) group.undo();
    awaken();
  }

 private:
  static constexpr double kNever = -std::numeric_limits<double>::infinity();
  static constexpr double kNegligible = -36;  // the logarithm of rounding

  Index starts_size() const {
    Index size = 0;
    for (const Group& group : groups_) size += group.starts_size();
    return size;
  }

  // A bank's member with no weight can never regain any, so it rests.
  void awaken() {
    for (Group& group : groups_) {
      const T member = from_lanes<T>([&](int i) { return i < group.size; });
      group.filter.health.reset();
      group.filter.health.retire(switching_ ? member == 0 : group.log_weight == kNever);
    }
  }

  // A bank drops a member that fails if the data had ruled it out. Any other failure is the
  // whole's.
  template <class Step>
  void each_live(Step step) {
    Status dropped = Status::ok;
    bool survivors = false;
    for (Group& group : groups_) {
      const Health<T>& health = group.filter.health;
      const Mask<T> before = health.live();
      if (any(before)) step(group);
      survivors = survivors || any(health.live());
      const Mask<T> failed = before & !health.live();
      for (int i = 0; any(failed) && i < group.size; ++i) {
        if (!lane(failed, i)) continue;
        dropped = health.status(i);
        const bool ruled_out =
            dropped == Status::contradiction || lane(group.log_weight, i) < kNegligible;
        if ((switching_ || !ruled_out) && status_ == Status::ok) status_ = dropped;
        set_lane(group.log_weight, i, kNever);
      }
    }
    if (!survivors && status_ == Status::ok) status_ = dropped;
  }

  Sample<T> in_lanes(const Sample<double>& sample) {
    for (int i = 0; sample.u && i < model_.inputs; ++i) u_[i] = splat<T>(sample.u[i]);
    for (int j = 0; sample.next_y && j < m_; ++j) y_[j] = splat<T>(sample.next_y[j]);
    return {sample.step,         u_,    splat<T>(sample.t),
            splat<T>(sample.dt), false, sample.next_y ? y_ : nullptr};
  }

  static T log_of(const Likelihood<T>& likelihood) {
    const T power = bit_cast<T>(likelihood.exponent + bit_cast<std::uint64_t>(0x1.8p52)) - 0x1.8p52;
    const T logs = detail::log_positive(likelihood.product) + power * 0.6931471805599453094;
    return (likelihood.count * 1.8378770664093454836 + logs + likelihood.squares) * -0.5;
  }

  static double largest(const T& values) {
    double most = kNever;
    for (int i = 0; i < kLanes<T>; ++i) most = std::max(most, lane(values, i));
    return most;
  }

  // Makes the weights sum to one, and returns the logarithm of their sum before.
  double normalise() {
    T most = splat<T>(kNever), total{};
    for (const Group& group : groups_) most = max(most, group.log_weight);
    const double top = largest(most);
    for (const Group& group : groups_) total += detail::exp_negative(group.log_weight - top);
    const double rest = std::log(horizontal_sum(total));
    for (Group& group : groups_) group.log_weight = (group.log_weight - top) - rest;
    return top + rest;
  }

  void weigh() {
    for (Group& group : groups_) group.weight = detail::exp_negative(group.log_weight);
  }

  // The moments of the groups' `mean` and `cov` under their `weight`. Angles are taken on the side
  // of the heaviest member's.
  void blend(int size, const Angles& angles, double* mean, double* cov) {
    const Group* heaviest = &groups_.front();
    if (angles.count > 0) {
      for (const Group& group : groups_) {
        if (largest(group.weight) > largest(heaviest->weight)) heaviest = &group;
      }
      int at = 0;
      while (lane(heaviest->weight, at) < largest(heaviest->weight)) ++at;
      for (int i = 0; i < size; ++i) centre_[i] = splat<T>(lane(heaviest->mean[i], at));
    }
    T total{};
    fill(sums_, size, T{});
    for (const Group& group : groups_) {
      copy(group.mean, size, offset_);
      angles.bring_near(centre_, offset_);
      total += group.weight;
      for (int i = 0; i < size; ++i)
        sums_[i] += only_where(group.weight > 0, group.weight * offset_[i]);
    }
    const double scale = 1 / horizontal_sum(total);
    for (int i = 0; i < size; ++i) centre_[i] = splat<T>(horizontal_sum(sums_[i]) * scale);
    for (int i = 0; mean && i < size; ++i) mean[i] = lane(centre_[i], 0);
    if (mean) angles.wrap(mean);
    if (!cov) return;
    fill(sums_, size * size, T{});
    for (const Group& group : groups_) {
      for (int i = 0; i < size; ++i) offset_[i] = group.mean[i] - centre_[i];
      angles.wrap(offset_);
      for (int j = 0; j < size; ++j) {
        for (int i = j; i < size; ++i) {
          const T spread = group.cov[j * size + i] + offset_[i] * offset_[j];
          sums_[j * size + i] += only_where(group.weight > 0, group.weight * spread);
        }
      }
    }
    for (int j = 0; j < size; ++j) {
      for (int i = j; i < size; ++i) {
        cov[j * size + i] = cov[i * size + j] = horizontal_sum(sums_[j * size + i]) * scale;
      }
    }
  }

  // Each member starts again from the mixture of those that it may have followed. One that nothing
  // leads to starts from the whole.
  void interact() {
    for (Group& group : groups_) group.take_state(true);
    for (Group& target : groups_) {
      for (int i = 0; i < target.size; ++i) {
        T most = splat<T>(kNever), total{};
        for (Group& group : groups_) {
          const T chance = group.in_lanes(switching_ + target.first + i, 0, members_);
          group.weight = select(chance >= kTiny<T>, group.log_weight + detail::log_positive(chance),
                                splat<T>(kNever));
          most = max(most, group.weight);
        }
        const double top = largest(most);
        for (Group& group : groups_) {
          group.weight =
              detail::exp_negative(top == kNever ? group.log_weight : group.weight - top);
          total += group.weight;
        }
        chances_[target.first + i] = top + std::log(horizontal_sum(total));
        blend(n_, Angles(model_.state_angles), mean_, cov_);
        target.restart(i, mean_, cov_);
      }
    }
    for (Group& group : groups_) {
      group.settle();
      group.log_weight = group.in_lanes(chances_, kNever);
    }
  }

  // Judges y by the mean and covariance that the mixture gives it.
  void read(const double* y, const Sample<double>& at) {
    expect(y, at, mean_, cov_);
    Angles(model_.measurement_angles).bring_near(y, mean_);
    double *L = factors_, *inverse = L + m_ * m_, *d = inverse + m_ * m_;
    for (int j = 0; j < m_; ++j) {
      const bool usable = !is_nan(y[j]) && is_finite(cov_[j * m_ + j]);
      entries_[j].innovation = y[j] - mean_[j];
      entries_[j].filled = usable ? y[j] - mean_[j] : 0;
      for (int i = 0; !usable && i < m_; ++i) cov_[j * m_ + i] = cov_[i * m_ + j] = 0;
    }
    factor_ldl(m_, m_, cov_, L, d, inverse);
    nis_ = 0;
    for (int j = 0; j < m_; ++j) {
      double residual = 0;
      for (int i = 0; i <= j; ++i) residual += inverse[j * m_ + i] * entries_[i].filled;
      entries_[j].residual = d[j] > 0 ? residual : not_a_number<double>();
      entries_[j].variance = d[j];
      if (d[j] > 0) nis_ += residual * residual / d[j];
    }
  }

  // Over a short interval a signal's own noise is all of its spread, so means over members serve.
  void read_signal() {
    const auto average = [&](auto value_of) {
      T sum{};
      for (const Group& group : groups_) {
        const Mask<T> counted = group.filter.health.live() & (group.weight > 0);
        sum += only_where(counted, group.weight * value_of(group.parts.channel));
      }
      return horizontal_sum(sum);
    };
    nis_ = average([](const Channel<T>& channel) { return channel.nis; });
    for (int j = 0; j < m_; ++j) {
      entries_[j] = {
          average([&](const Channel<T>& channel) { return channel.entries[j].innovation; }), 0,
          average([&](const Channel<T>& channel) { return channel.entries[j].whitened(); }), 1};
    }
  }

  const ModelSpec& model_;
  const double* switching_;
  int n_, m_;
  Index members_;
  std::deque<Group> groups_;
  HeapMemory<T> lanes_;
  HeapMemory<double> plain_;
  T *y_, *u_, *offset_, *centre_, *sums_;
  double *mean_, *cov_, *factors_, *chances_;
  std::vector<Entry<double>> entries_;
  double nis_ = 0, loglik_ = 0, saved_loglik_ = 0;
  Status status_ = Status::ok;
};

}  // namespace kalmanac
