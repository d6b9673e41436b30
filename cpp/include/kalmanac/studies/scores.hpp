// The sums that a study keeps, over the runs of one group.
//
// There is a row for each step and then one for whole runs. A row holds the number of runs whose
// truth is sound, then the entries of each Scorer, and then those of each PairScorer. The Python
// side names them in the same order.
#pragma once

#include "kalmanac/studies/contenders.hpp"
#include "kalmanac/studies/pairwise.hpp"

namespace kalmanac {

template <class T>
KALMANAC_INLINE T count_of(const Mask<T>& lanes) {
  return only_where(lanes, splat<T>(1));
}

template <class T>
class Scorer {
 public:
  static constexpr int size(int states) { return 10 + 4 * states; }

  Scorer(const Entrant& entrant, const Track<T>& track, double interval_width, Memory<T>& memory)
      : squares(memory.take(entrant.own.count)),
        run_squares(memory.take(entrant.own.count)),
        entrant_(entrant),
        track_(track),
        n_(entrant.own.count),
        all_states_(track.kernels.n),
        reach_(interval_width * interval_width),
        arguments_(memory.take(3 * n_ + 1)),
        whitened_(memory.take(n_)),
        dense_(memory.take(all_states_ * all_states_)),
        P_(memory.take(n_ * n_)),
        factor_(memory.take((n_ + 1) * n_)),
        work_(memory.take(work_size(all_states_, all_states_))) {}

  Mask<T> alive{}, diverged{};
  T *squares, *run_squares;  // of each error, in the last step and in all

  void begin(const Mask<T>& real) {
    alive = real;
    diverged = Mask<T>{};
    totals_ = {};
    diverged_at_ = splat<T>(-1);
    fill(run_squares, n_, T{});
  }

  // Scores step k of the stretch. `possible` are the lanes in which the truth is sound.
  template <int N>
  void score(Index step, int k, const T* x, const Mask<T>& possible, LaneSums<T>& row, int at) {
    const int n = N == kDynamic ? n_ : N;
    const typename Track<T>::Step& outcome = track_.step[k];
    const T* head = track_.head(k);
    T* __restrict error = arguments_, * __restrict mean = error + n, * __restrict variance = mean + n;
    for (int i = 0; i < n; ++i) {
      mean[i] = head[entrant_.own.index[i]];
      error[i] = mean[i] - x[entrant_.truth.index[i]];
    }
    Angles(entrant_.angles).wrap(error);

    T nees{}, freedom{}, probe{};
    if (outcome.diffuse) {
      for (int i = 0; i < n; ++i) variance[i] = square(head[all_states_ + entrant_.own.index[i]]);
    } else if (outcome.factors) {
      whiten<N>(outcome.factors, error, variance, nees, freedom);
    } else {
      const bool factored = track_.form == FormId::ud && n == all_states_;
      whiten<N>(factored ? head + 2 * n : factor(head), error, variance, nees, freedom);
    }
    for (int i = 0; i < n; ++i) probe += square(squares[i] = square(error[i]));
    Mask<T> lost = !(outcome.sound & is_finite(probe + square(nees)));
    if (const Function& rule = entrant_.diverged) {
      T verdict;
      variance[n] = nees;
      rule.code(rule.context, arguments_, nullptr, nullptr, nullptr, &verdict, nullptr, 0);
      lost = lost | (verdict != 0);
    }
    lost = lost & alive & possible;
    const Mask<T> live = alive = alive & possible & !lost;
    diverged = diverged | lost;
    diverged_at_ = select(lost, splat<T>(step), diverged_at_);

    row.set(at++, count_of<T>(live));
    row.set(at++, count_of<T>(diverged));
    const T& nis = track_.nis[k];
    add_chi_square(nees, freedom, live, totals_.nees, row, at);
    add_chi_square(nis, outcome.freedom, live & is_finite(nis), totals_.nis, row, at + 4);
    at += 8;
    T covered{};
    for (int i = 0; i < n; ++i) {
      const T squared = squares[i] = only_where(live, squares[i]);
      // A state that is known exactly is still rounded.
      const T inside =
          count_of<T>(live & (squared <= variance[i] * reach_ + square(mean[i] * 1e-13)));
      row.set(at++, only_where(live, error[i]));
      row.set(at++, squared);
      row.set(at++, square(squared));
      row.set(at++, inside);
      run_squares[i] += squared;
      covered += inside;
    }
    totals_.covered += covered;
  }

  // The last row. Each figure of a surviving run comes with its square.
  void finish(Index steps, LaneSums<T>& row, int at) {
    const double share = 1 / static_cast<double>(steps);
    const int end = at + size(n_);
    const auto add = [&](const T& value, const Mask<T>& lanes) {
      row.set(at++, only_where(lanes, value));
      row.set(at++, only_where(lanes, square(value)));
    };
    T total{};
    for (int i = 0; i < n_; ++i) total += run_squares[i] *= share;
    rmse_ = select(alive, sqrt(total * (1.0 / n_)), not_a_number<T>());
    row.set(at++, count_of<T>(alive));
    row.set(at++, count_of<T>(diverged));
    add(rmse_, alive);
    for (const Ratio& ratio : {totals_.nees, totals_.nis}) {
      row.set(at++, count_of<T>(alive & (ratio.freedom > 0)));
      add(ratio.sum / ratio.freedom, alive & (ratio.freedom > 0));
    }
    add(totals_.covered * (share / n_), alive);
    for (int i = 0; i < n_; ++i) add(run_squares[i], alive);
    while (at < end) row.set(at++, T{});
  }

  // Writes what is kept of single runs. Ties go to the lower run, whoever finds them first.
  void report(const Group<T>& group, Index first_run, double* worst, double* earliest) const {
    for (int i = 0; i < group.size; ++i) {
      const Index run = group.runs.index[i];
      const double rmse = lane(rmse_, i), step = lane(diverged_at_, i);
      keep_larger(rmse, static_cast<double>(run), worst);
      if (step >= 0) keep_larger(-step, static_cast<double>(run), earliest);
      if (!entrant_.run_rmse) continue;
      entrant_.run_rmse[run - first_run] = rmse;
      entrant_.diverged_at[run - first_run] = step;
    }
  }

  static void keep_larger(double value, double run, double* record) {
    if (!(value > record[0] || (value == record[0] && run < record[1]))) return;
    record[0] = value;
    record[1] = run;
  }

 private:
  struct Ratio {
    T sum, freedom;
  };

  struct Totals {
    Ratio nees, nis;
    T covered;
  };

  KALMANAC_INLINE static void add_chi_square(const T& value, const T& freedom, Mask<T> lanes,
                                             Ratio& total, LaneSums<T>& row, int at) {
    lanes = lanes & (freedom > 0);
    const T counted = only_where(lanes, value), counted_freedom = only_where(lanes, freedom);
    row.set(at, count_of<T>(lanes));
    row.set(at + 1, counted_freedom);
    row.set(at + 2, counted);
    row.set(at + 3, square(counted));
    total.sum += counted;
    total.freedom += counted_freedom;
  }

  // From P = L D L'. A direction without variance is left out of the NEES.
  template <int N, class Number>
  KALMANAC_INLINE void whiten(const Number* __restrict L, const T* __restrict error,
                              T* __restrict variance, T& nees, T& freedom) const {
    const int n = N == kDynamic ? n_ : N;
    const Number* d = L + n * n;
    Number directions{};
    T local[N + 1];
    T* __restrict z = N == kDynamic ? whitened_ : local;
    for (int i = 0; i < n; ++i) {
      T rest = error[i];
      Number sum = d[i];
      for (int j = 0; j < i; ++j) {
        rest -= L[j * n + i] * z[j];
        sum += L[j * n + i] * (L[j * n + i] * d[j]);
      }
      z[i] = rest;
      variance[i] = sum;
      const Mask<Number> spread = d[i] > kTiny<T>;
      nees += square(rest) * only_where(spread, 1 / d[i]);
      directions += count_of<Number>(spread);
    }
    freedom = directions;
  }

  [[gnu::noinline]] const T* factor(const T* head) {
    const int* own = entrant_.own.index;
    track_.kernels.moments(all_states_, head, nullptr, dense_, work_);
    for (int j = 0; j < n_; ++j) {
      for (int i = j; i < n_; ++i) P_[j * n_ + i] = dense_[own[j] * all_states_ + own[i]];
    }
    factor_ldl(n_, n_, P_, factor_, factor_ + n_ * n_, work_);
    return factor_;
  }

  Totals totals_{};
  T diverged_at_{}, rmse_{};
  const Entrant& entrant_;
  const Track<T>& track_;
  int n_, all_states_;
  double reach_;
  T *arguments_, *whitened_, *dense_, *P_, *factor_, *work_;
};

// Compares two filters on the runs that both have survived. Squared errors a and b are kept as
// a - b and a + b, so that a small difference keeps its digits.
template <class T>
struct PairScorer {
  static constexpr int size(int states) { return 1 + 5 * states; }

  void score(LaneSums<T>& row, int at) const {
    const Mask<T> both = first.alive & second.alive;
    row.set(at++, count_of<T>(both));
    for (int i = 0; i < pairing.first_states.count; ++i) {
      const T &a = first.squares[pairing.first_states.index[i]],
              &b = second.squares[pairing.second_states.index[i]];
      const T gap = only_where(both, a - b), sum = only_where(both, a + b);
      for (const T& value : {gap, sum, gap * gap, gap * sum, sum * sum}) row.set(at++, value);
    }
  }

  void finish(LaneSums<T>& row, int at) const {
    const int n = pairing.first_states.count, end = at + size(n);
    const Mask<T> both = first.alive & second.alive;
    T a{}, b{};
    for (int i = 0; i < n; ++i) {
      a += first.run_squares[pairing.first_states.index[i]];
      b += second.run_squares[pairing.second_states.index[i]];
    }
    const T gap = only_where(both, sqrt(a * (1.0 / n)) - sqrt(b * (1.0 / n)));
    for (const T& value :
         {count_of<T>(both), gap, square(gap), count_of<T>(first.diverged & !second.diverged),
          count_of<T>(second.diverged & !first.diverged)}) {
      row.set(at++, value);
    }
    while (at < end) row.set(at++, T{});
  }

  const Pairing& pairing;
  const Scorer<T>&first, &second;
};

}  // namespace kalmanac
