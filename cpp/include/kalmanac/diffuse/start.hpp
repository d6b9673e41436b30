// A diffuse start in a Gaussian filter: it joins the unknowns of each lane (see unknowns.hpp) to
// the ordinary belief beside them, and merges the two once that is safe.
#pragma once

#include <optional>

#include "kalmanac/diffuse/measured_row.hpp"
#include "kalmanac/diffuse/outer_products.hpp"
#include "kalmanac/diffuse/prediction.hpp"
#include "kalmanac/diffuse/spread.hpp"

namespace kalmanac::diffuse {

// How soon the seen entries of the start are merged into the ordinary belief.
enum class Haste {
  none,      // when no digits are lost by it
  learning,  // a noise rule waits for it, so an R that has stopped improving is merged too
  at_once    // a nonlinear model needs the whole estimate, so the mean also takes it at each update
};

// One row of a measurement, as the ordinary filter has found it given the start.
template <class T>
struct ConditionalRow {
  const T *h, *bound;
  T innovation, variance;
  T* gain;
  Mask<T> active, noisy;  // the second says that its variance is not zero
  Mask<T> exact;          // the sensor itself has no noise
};

// The same row with the doubt about the start counted.
template <class T>
struct MarginalRow {
  T innovation, variance;
  T spent{};     // 1 if its variance was infinite
  T pinning{};   // 1 if it had no noise given the start, and has fixed a part of that
  T deviance{};  // to add to -2 log likelihood, beside the logarithm of the conditional variance
};

template <class T>
class Start {
  using E = Element<T>;
  using Field = typename Unknowns<E>::Field;

 public:
  // In entries of T, for one lane and no padding.
  static constexpr int storage(int n) {
    return Prediction<E>::storage(n) + MeasuredRow<E>::storage(n) + LeastSquares<E>::storage(n) +
           Spread<E>::storage(n) + OuterProducts<T>::storage(n) + 8 * n;
  }

  Start(const Kernels<T>& kernels, Haste haste, T* work, Memory<T>& memory)
      : row(kernels.n, memory),
        outer(kernels, work, memory),
        kernels_(kernels),
        haste_(haste),
        n_(kernels.n),
        stride_(kernels.stride),
        prediction_(n_, memory),
        spread_(n_, memory),
        vector_(memory.template take_as<E>(4 * n_)),
        offset_(memory.take(stride_)),
        late_correction_(memory.take(stride_)),
        unrecorded_(memory.take(stride_)),
        variances_(memory.take(stride_)) {
    for (auto& solver : solvers_) solver_ = &solver.emplace(n_, memory);
  }

  Start(const Start&) = delete;

  bool is_hasty() const { return haste_ == Haste::at_once; }

  // The smoother borrows these.
  MeasuredRow<E> row;
  OuterProducts<T> outer;

  // The posterior of d in lane i, which `posterior` then gives too. Runs that differ only in their
  // data have the same R, and share its factors.
  Posterior<E>& solve(int i, const Unknowns<E>& start) {
    if (!solver_->fits(start)) {
      solver_ = &*solvers_[i];
      if (kLanes<T> == 1 || !solver_->fits(start)) solver_->factor(start);
    }
    solver_->solve(start);
    return posterior();
  }

  Posterior<E>& posterior() { return solver_->posterior; }

  // Comes first in a prediction, so that the belief which the smoother keeps for a sample still
  // has its start apart. Lanes that are not `live` give theirs up.
  [[gnu::noinline]] void collapse(Belief<T>& belief, const Mask<T>& live) {
    measure(belief);
    belief.each_start([&](int i, const Unknowns<E>& start) {
      const int seen = start.seen(), count = start.count();
      fill(start.origin(), n_, E(0));
      bool flat = false;
      for (int j = 0; j < count; ++j) {
        fill(start.T().column(j), n_, E(0));
        start.T()(j, j) = 1;
        flat = flat || (j >= seen && largest(n_, start.A().column(j)) > 0);
      }
      // An entry that n samples have not seen may never be, and the others need not wait for it.
      const bool due = !flat || (seen > 0 && (is_hasty() || idle(start) >= n_));
      const bool alive = in_lane<T>(live, i);
      start[Field::kCollapsed] = alive && due && can_merge(start, i);
      if (start[Field::kCollapsed] != 0) {
        add_to_lane(offset_of(start), n_, i, belief.mean());
        if (seen > 0) outer.set(i, spread_.B, spread_.finite);
        start.remove(0, seen);
        start[Field::kSeen] = start[Field::kDeviance] = 0;
      }
      if (!alive || (start[Field::kCollapsed] != 0 && !flat)) start.clear();
    });
    outer.add_to(belief.cov());
    belief.diffuse = any(belief.diffuse_lanes());
  }

  // `kept` is the share of its information that the filter keeps over a step.
  [[gnu::noinline]] void predict(const Belief<T>& belief, const T* F, E kept) {
    belief.each_start([&](int i, const Unknowns<E>& start) {
      if (kept != 1) {
        start.fade(kept);
        solve(i, start);
        start[Field::kDeviance] = solver_->deviance;
      }
      prediction_.apply(start, [&](int r, int k) { return lane(F[k * stride_ + r], i); });
    });
  }

  // The estimate less the mean that the belief holds, as a padded column.
  [[gnu::noinline]] const T* offset(const Belief<T>& belief) {
    fill(offset_, stride_, T{});
    belief.each_start([&](int i, const Unknowns<E>& start) {
      if (start.seen() == 0) return;
      solve(i, start);
      write_lane(offset_of(start), n_, i, offset_);
    });
    return offset_;
  }

  // Notes and returns the variances given the start, beside which rounding is judged.
  const T* measure(const Belief<T>& belief) {
    kernels_.variances(n_, belief.cov(), variances_);
    return variances_;
  }

  // After `measure`. It solves, and lasts until the next call.
  Spread<E>& spread_of(int i, const Unknowns<E>& start) {
    spread_.clear();
    spread_.add(start, solve(i, start), variances_, i);
    return spread_;
  }

  // Either may be null. The covariance has no padding.
  [[gnu::noinline]] void add_to_moments(const Belief<T>& belief, T* mean, T* cov) {
    if (cov) measure(belief);
    belief.each_start([&](int i, const Unknowns<E>& start) {
      cov ? spread_of(i, start).add_to(cov, i) : void(solve(i, start));
      if (mean) add_to_lane(offset_of(start), n_, i, mean);
    });
  }

  [[gnu::noinline]] void add_to_variances(const Belief<T>& belief, T* variances) {
    measure(belief);
    belief.each_start([&](int i, const Unknowns<E>& start) {
      spread_of(i, start).add_to_variances(variances, i);
    });
  }

  // Adds the finite part of the doubt about the start to `cov`, which is in the filter's form.
  // Returns whether there is also an infinite part in some lane.
  [[gnu::noinline]] bool add_finite_part(const Belief<T>& belief, T* cov) {
    measure(belief);
    bool flat = false;
    belief.each_start([&](int i, const Unknowns<E>& start) {
      const Spread<E>& spread = spread_of(i, start);
      if (spread.finite > 0) outer.set(i, spread.B, spread.finite);
      flat = flat || spread.flats > 0;
    });
    outer.add_to(cov);
    return flat;
  }

  // Adds the doubt about the start to the m * m entries of H P H' + R.
  [[gnu::noinline]] void add_to_measurement(const Belief<T>& belief, const T* Ht, int m, T* out) {
    belief.each_start([&](int at, const Unknowns<E>& start) {
      const Posterior<E>& posterior = solve(at, start);
      E *first = vector_, *second = vector_ + 2 * n_;
      for (int j = 0; j < m; ++j) {
        look(start, Ht + j * stride_, Ht + j * stride_, at, first);
        for (int i = j; i < m; ++i) {
          look(start, Ht + i * stride_, Ht + i * stride_, at, second);
          const E finite = lane(out[j * m + i], at) + dot(posterior.finite, first, second);
          const E entry = unless_infinite(finite, posterior.flats, first + n_, second + n_);
          set_lane(out[j * m + i], at, entry);
          set_lane(out[i * m + j], at, entry);
        }
      }
    });
  }

  // For a row that pins the start, it writes the gain that puts the value found into the mean.
  [[gnu::noinline]] MarginalRow<T> absorb(const Belief<T>& belief, const ConditionalRow<T>& given) {
    MarginalRow<T> out{given.innovation, given.variance};
    belief.each_start([&](int i, const Unknowns<E>& start) {
      if (!in_lane<T>(given.active, i)) return;
      const Posterior<E>& posterior = solve(i, start);
      const E innovation = lane(given.innovation, i);
      const E variance = in_lane<T>(given.noisy, i) ? lane(given.variance, i) : 0;
      if (E& pinned = start[Field::kPinned]; in_lane<T>(given.exact, i) && pinned < 2)
        pinned = variance == 0 ? 2 : 0;
      look(start, given.h, given.bound, i, vector_);
      set_lane(out.innovation, i, innovation - dot(start.count(), row.V, posterior.mean));
      set_lane(out.variance, i, variance + dot(posterior.finite, vector_, vector_));
      set_lane(out.spent, i, E(largest(posterior.flats, vector_ + n_) > 0));
      if (in_lane<T>(given.noisy, i)) {
        read_lane(given.gain, i, n_, vector_);
        set_lane(out.deviance, i, row.absorb(start, innovation, variance, vector_));
      } else if (const E seen = row.isolate(start); seen != 0) {
        set_lane(out.pinning, i, E(1));
        set_lane(out.deviance, i, pin(start, innovation, seen, given.gain, i));
      }
    });
    return out;
  }

  // After the last row. Returns what is still to be added to -2 log likelihood.
  [[gnu::noinline]] T finish_update(const Belief<T>& belief) {
    T added{};
    fill(unrecorded_, n_, T{});
    belief.each_start([&](int i, const Unknowns<E>& start) {
      solve(i, start);
      if (is_hasty()) recentre(belief, start, i);
      set_lane(added, i,
               solver_->deviance - std::exchange(start[Field::kDeviance], solver_->deviance));
    });
    for (int k = 0; k < n_; ++k) belief.correction()[k] += std::exchange(late_correction_[k], T{});
    return added;
  }

  // The last update moved the mean by its correction and by this padded column, which is zero
  // unless the filter is hasty.
  const T* unrecorded_move() const { return unrecorded_; }

 private:
  static int idle(const Unknowns<E>& start) {
    return static_cast<int>(std::min(start[Field::kIdle], E(1e9)));
  }

  // A times the mean of d, after `solve`.
  const E* offset_of(const Unknowns<E>& start) {
    fill(vector_, n_, E(0));
    for (int j = 0; j < start.seen(); ++j)
      add_multiple(n_, posterior().mean[j], start.A().column(j), vector_);
    return vector_;
  }

  // Measures d from its mean, after `solve`.
  void recentre(const Belief<T>& belief, const Unknowns<E>& start, int at) {
    const int seen = start.seen();
    const E* mean = posterior().mean;
    E *move = vector_, *correction = vector_ + n_;
    fill(vector_, 3 * n_, E(0));
    for (int j = 0; j < seen; ++j) {
      add_multiple(3 * n_, mean[j], start.A().column(j), vector_);
      start.z()[j] -= dot(seen - j, start.row_of_R(j) + j, mean + j);
    }
    add_to_lane(move, n_, at, belief.mean());
    add_to_lane(correction, n_, at, belief.correction());
    add_multiple(n_, E(1), vector_ + 2 * n_, start.origin());
    add_multiple(n_, E(-1), correction, move);
    write_lane(move, n_, at, unrecorded_);
  }

  // Later measurements would have to cancel the digits of an ill-conditioned estimate, so it is
  // merged only if R is well conditioned, or if the filter has all but forgotten the start. The
  // directions that R leaves open must have no effect left. Leaves the spread in `spread_`.
  bool can_merge(const Unknowns<E>& start, int at) {
    constexpr bool kDouble = sizeof(E) == 8;
    constexpr E kWell = kDouble ? 1e3 : 30, kUsable = kDouble ? 1e8 : 1e3;
    const int open = start.seen() - solve(at, start).finite;
    posterior().flats = open;
    spread_.clear();
    spread_.add(start, posterior(), variances_, at);
    if (spread_.flats > 0) return false;
    const E condition = solver_->condition(start);
    // Once merged, the rounding of A could pass for doubt with a sensor that has no noise at all.
    const bool pinned = start[Field::kPinned] != 0 && start.seen() > 0;
    if (is_hasty() || (condition <= kWell && !pinned)) return true;
    if (const int rows = idle(start); haste_ == Haste::learning && (rows & (rows - 1)) == 0) {
      const E before = std::exchange(start[Field::kCondition], condition);
      if (rows >= 4 * n_ && condition <= kUsable && before < 3 * condition) return true;
    }
    for (int i = 0; i < n_; ++i) {
      if (square(length(spread_.finite, &spread_.B(i, 0), n_)) > lane(variances_[i], at))
        return false;
    }
    return open == 0;
  }

  // Sets `row`, and writes how h'x depends on the finite part of d and then, from n on, on the
  // flat.
  void look(const Unknowns<E>& start, const T* h, const T* bound, int at, E* out) {
    const Posterior<E>& posterior = solver_->posterior;
    const int count = start.count();
    read_lane(h, at, n_, row.h);
    for (int k = 0; k < n_; ++k) row.bound[k] = abs(lane(bound[k], at));
    row.look_at(start);
    for (int k = 0; k < posterior.finite; ++k)
      out[k] = dot(start.seen(), row.V, posterior.root.column(k));
    const E deviation = length(posterior.finite, out);
    for (int j = start.seen(); j < count; ++j) {
      const int k = j - posterior.finite;
      out[n_ + k] = posterior.reaches(k, row.V[j], row.terms[j], deviation) ? row.V[j] : 0;
    }
    for (int k = 0; k < start.seen() - posterior.finite; ++k) {
      const E* flat = posterior.flat.column(k);
      const E move = dot(count, row.V, flat),
              terms = sum_of<E>(count, [&](auto v, int j) {
                return v.load(row.terms + j) * abs(v.load(flat + j));
              });
      out[n_ + k] = posterior.reaches(k, move, terms, deviation) ? move : 0;
    }
  }

  // The last seen entry of d is innovation / seen. Returns what that adds to -2 log likelihood.
  E pin(const Unknowns<E>& start, E innovation, E seen, T* gain, int at) {
    const int last = start.seen() - 1;
    const E value = innovation / seen, size = start.log_size(last, seen);
    for (int k = 0; k < n_; ++k) {
      const E move = start.A()(k, last);
      set_lane(gain[k], at, move / seen);
      vector_[k] = (start.correction()(k, last) - move) * value;  // the gain's share is too much
    }
    add_to_lane(vector_, n_, at, late_correction_);
    return 2 * size + row.fix(start, value);
  }

  const Kernels<T>& kernels_;
  Haste haste_;
  int n_, stride_;
  std::optional<LeastSquares<E>> solvers_[kLanes<T>];
  LeastSquares<E>* solver_ = nullptr;
  Prediction<E> prediction_;
  Spread<E> spread_;
  E* vector_;
  T *offset_, *late_correction_, *unrecorded_, *variances_;
};

}  // namespace kalmanac::diffuse
