// Cuts an interval at the times where a rate jumps or bends, so that no step crosses one.
//
// Error control sees a rate only at the stages of a step, and a pulse can fall between them. The
// caller therefore supplies `switches`: functions of time that are constant between break points,
// and that cannot all return to earlier values. A piece has no break point if they are equal at its
// two ends, and otherwise bisection finds the first, to the resolution of t. Each lane has its own
// pieces.
#pragma once

#include "kalmanac/core/memory.hpp"

namespace kalmanac {

// The limit for one interval, which also bounds how long a caller waits to be able to stop.
inline constexpr int kMostBreakPoints = 1000000;

// A piece costs a step however smooth the rate is, and a few more to find the step size again. This
// many of its steps do not count towards the integrator's own limit.
inline constexpr int kFreeStepsOfPiece = 4;

template <class T>
class BreakPoints {
  using E = Element<T>;

 public:
  BreakPoints(int switches, Memory<T>& memory)
      : count_(switches), at_start_(memory.take(switches)), at_trial_(memory.take(switches)) {}

  // The current piece. Its length is zero in a lane that has no more.
  T start{}, length{};

  void begin(const T& t, const T& interval) {
    origin_ = t;
    interval_ = interval;
    covered_ = T{};
    margin_ = min(2 * kEpsilon<T> * max(abs(t), abs(t + interval)), interval * E(0.25));
    start = first_ = last_ = after_ = t;
  }

  // Moves the `running` lanes to their next piece, and returns those that have one.
  // switches(t, out) writes their values.
  template <class Switches>
  Mask<T> advance(Mask<T> running, Switches switches) {
    running = running & (covered_ < interval_);
    length = only_where(running, interval_ - covered_);
    if (!any(running)) return running;
    const T end = origin_ + interval_ - margin_;
    start = select(running, origin_ + covered_, start);
    first_ = select(running, min(max(start, after_) + margin_, end), first_);
    last_ = select(running, end, last_);
    const T before = covered_;
    covered_ = interval_;
    if (count_ == 0) return running;
    const Mask<T> cut = find_break(running, switches);
    covered_ = select(cut, after_ - origin_, interval_);
    length = only_where(running, covered_ - before);
    return running;
  }

  // The nearest time that is strictly inside the piece. A rate that is evaluated there has the
  // value that it has throughout the piece, whichever way the threshold at its end is written.
  T inside(const T& t) const { return min(max(t, first_), last_); }

 private:
  // Returns the lanes that have one. It lies between last_ and after_.
  template <class Switches>
  Mask<T> find_break(const Mask<T>& running, Switches switches) {
    const auto differs = [&](const T& t) {
      switches(t, at_trial_);
      Mask<T> changed{};
      for (int k = 0; k < count_; ++k) {
        const T a = at_start_[k], b = at_trial_[k];
        changed = changed | ((a != b) & !(is_nan(a) & is_nan(b)));
      }
      return changed;
    };
    switches(first_, at_start_);
    const Mask<T> cut = running & differs(last_);
    T low = first_, high = last_;
    for (Mask<T> open = cut; any(open);) {
      const T middle = low + (high - low) * E(0.5);
      open = open & (middle > low) & (middle < high) & (high - low > margin_ * E(0.125));
      const Mask<T> past = differs(middle);
      high = select(open & past, middle, high);
      low = select(open & !past, middle, low);
    }
    last_ = select(cut, low, last_);
    after_ = select(cut, high, after_);
    return cut;
  }

  T origin_{}, interval_{}, covered_{};
  T margin_{};          // a few units in the last place of t
  T first_{}, last_{};  // the times of the piece at which the rate may be evaluated
  T after_{};           // the first time that is known to be past the last break point
  int count_;
  T *at_start_, *at_trial_;
};

}  // namespace kalmanac
