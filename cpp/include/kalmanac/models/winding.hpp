// Counts the whole turns that an angle makes between the mean and a sigma point.
//
// A function gives its angles only up to whole turns, and a sigma point may be many turns from the
// mean. Taking the nearest turn would fold a wide distribution into a narrow one. The right turn is
// the one that is reached continuously along the straight line from the mean to the point.
#pragma once

#include "kalmanac/models/functions.hpp"
#include "kalmanac/models/limits.hpp"

namespace kalmanac {

template <class T>
class TurnCounter {
  using E = Element<T>;

 public:
  TurnCounter(const ModelSpec& spec, const DifferentiableFunction& g, int outputs,
              const Angles& angles, FunctionCaller<T>& call, Memory<T>& memory)
      : g_(g),
        angles_(angles),
        state_angles_(spec.state_angles),
        call_(call),
        n_(spec.states),
        m_(outputs) {
    if (angles.count == 0 || g.winding == Winding::continuous) return;
    trial_points_ = memory.take((n_ + g.value.points) * n_);
    trial_values_ = memory.take((n_ + g.value.points) * m_);
    slopes_ = memory.take(n_ * angles.count);
    reached_ = memory.take(2 * angles.count);
  }

  // Whether `unwind` has anything to do.
  bool needed() const { return angles_.count > 0 && g_.winding != Winding::continuous; }

  // `points` holds n pairs on opposite sides of the mean and then the mean, and `values` what g
  // gave at each. Moves the angles among those by whole turns.
  KALMANAC_INLINE void unwind(const T* points, T* values) {
    T* centre = values + 2 * n_ * m_;
    each_angle([&](int, int i) {
      if (any(is_nan(centre[i]))) centre[i] = select(is_nan(centre[i]), values[i], centre[i]);
    });
    if (g_.winding == Winding::bearing &&
        (state_angles_.count == 0 || all(nearest_is_certain(points, values)))) {
      for (int k = 0; k < 2 * n_; ++k) angles_.bring_near(centre, values + k * m_);
      return;
    }
    follow_all(points, values);
  }

 private:
  static constexpr E kQuarterTurn = E(kTurn / 4);
  static constexpr E kLargestMiss = E(0.1);  // in radians
  static constexpr int kMostSteps = 1000;

  // As a share of the way from the mean to a point.
  static E least_step() { return std::sqrt(kEpsilon<T>); }

  template <class Visit>
  void each_angle(Visit visit) const {
    for (int a = 0; a < angles_.count; ++a) visit(a, angles_.index[a]);
  }

  void interpolate(const T* from, const T* to, const T& share, T* out) const {
    for (int i = 0; i < n_; ++i) out[i] = from[i] + (to[i] - from[i]) * share;
  }

  // Along a straight line a bearing changes by at most half a turn, and the state's angles add at
  // most their own changes. The nearest turn is right if every other one is further off than that.
  Mask<T> nearest_is_certain(const T* points, const T* values) const {
    const T *mean = points + 2 * n_ * n_, *centre = values + 2 * n_ * m_;
    Mask<T> doubtful{};
    for (int k = 0; k < 2 * n_; ++k) {
      T room = splat<T>(2 * kQuarterTurn);
      for (int a = 0; a < state_angles_.count; ++a) {
        const int i = state_angles_.index[a];
        room -= abs(points[k * n_ + i] - mean[i]);
      }
      each_angle([&](int, int i) {
        doubtful = doubtful | (abs(wrap_angle(values[k * m_ + i] - centre[i])) > room);
      });
    }
    return !doubtful;
  }

  // Finds the slope at the mean along each pair's line, and then follows it to both points.
  [[gnu::noinline]] void follow_all(const T* points, T* values) {
    const T *mean = points + 2 * n_ * n_, *centre = values + 2 * n_ * m_;
    for (int j = 0; j < n_; ++j) {
      interpolate(mean, points + 2 * j * n_, splat<T>(least_step()), trial_points_ + j * n_);
    }
    for (int j = 0; j < n_; j += g_.value.points) {
      call_(g_.value, trial_points_ + j * n_, trial_values_ + j * m_, nullptr, n_);
    }
    for (int j = 0; j < n_; ++j) {
      each_angle([&](int a, int i) {
        const T slope = wrap_angle(trial_values_[j * m_ + i] - centre[i]) * (1 / least_step());
        slopes_[j * angles_.count + a] = only_where(is_finite(slope), slope);
      });
    }
    for (int k = 0; k < 2 * n_; ++k) {
      follow(mean, centre, points + k * n_, slopes_ + k / 2 * angles_.count, k % 2 ? -1 : 1,
             values + k * m_);
    }
  }

  // Walks from the mean to `point`. Each step extrapolates the angles along their last slope, and
  // is halved unless that comes close to g. The first turns no angle, of the state or of g, by more
  // than a quarter. A narrow distribution is crossed in that one step, which needs no call of g.
  // Each lane takes its own steps.
  void follow(const T* mean, const T* centre, const T* point, const T* first_slope, E side,
              T* value) {
    T *reached = reached_, *slope = reached + angles_.count;
    T done{}, steepest = splat<T>(kQuarterTurn);
    each_angle([&](int a, int i) {
      reached[a] = centre[i];
      slope[a] = first_slope[a] * side;
      steepest = max(steepest, abs(slope[a]));
    });
    for (int k = 0; k < state_angles_.count; ++k) {
      const int i = state_angles_.index[k];
      steepest = max(steepest, abs(point[i] - mean[i]));
    }
    T step = kQuarterTurn / steepest;
    for (int count = 0; count < kMostSteps && any(done < 1); ++count) {
      const Mask<T> last = step >= 1 - done;
      step = select(last, 1 - done, step);
      if (!all(last)) {
        interpolate(mean, point, done + step, trial_points_);
        call_(g_.value, trial_points_, trial_values_, nullptr, n_);
      }
      const auto found = [&](int i) { return select(last, value[i], trial_values_[i]); };
      const auto miss = [&](int a, int i) {
        return wrap_angle(found(i) - (reached[a] + slope[a] * step));
      };
      Mask<T> surprised{};
      each_angle([&](int a, int i) { surprised = surprised | (abs(miss(a, i)) > kLargestMiss); });
      const Mask<T> jumps = surprised & (step <= 2 * least_step());  // g itself is discontinuous
      const Mask<T> taken = (done < 1) & (jumps | !surprised);
      each_angle([&](int a, int i) {
        const T gap = miss(a, i), smooth = slope[a] * step + only_where(is_finite(gap), gap);
        const Mask<T> broken = jumps & (abs(gap) > kLargestMiss);
        reached[a] += only_where(taken, select(broken, wrap_angle(smooth), smooth));
        slope[a] = select(taken, only_where(!broken, smooth / step), slope[a]);
      });
      done = select(taken, select(last, splat<T>(1), done + step), done);
      step *= select(taken, splat<T>(2), splat<T>(0.5));
    }
    each_angle([&](int a, int i) {
      value[i] = nearest_turn(reached[a] + slope[a] * (1 - done), value[i]);
    });
  }

  const DifferentiableFunction& g_;
  Angles angles_, state_angles_;
  FunctionCaller<T>& call_;
  int n_, m_;
  T *trial_points_ = nullptr, *trial_values_ = nullptr, *slopes_ = nullptr, *reached_ = nullptr;
};

}  // namespace kalmanac
