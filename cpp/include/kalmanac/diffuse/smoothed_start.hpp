// The smoother's view of the unknown start of one run.
//
// Given d the model is an ordinary one, so the ordinary smoother serves, with a mean that is linear
// in d. With d = mean + root w from all the data, the smoothed state is
//
//   x = its mean + B w + e,   B = A root + M,   M = G C,
//
// where e has the ordinary smoothed covariance, G is the smoother's gain, and C is how the next
// state's distance from its prediction depends on w.
#pragma once

#include "kalmanac/diffuse/spread.hpp"

namespace kalmanac::diffuse {

// Room that the runs in a set of lanes share. The caller sets the first three.
template <class E>
struct SmootherWork {
  template <class T>
  SmootherWork(int n, Memory<T>& memory)
      : G{memory.template take_as<E>(n * n), n},
        filtered_root{memory.template take_as<E>(n * n), n},
        smoothed_root{memory.template take_as<E>(n * n), n},
        square{memory.template take_as<E>(n * n), n},
        joint{memory.template take_as<E>(2 * n * (4 * n + 1)), 2 * n},
        vector(memory.template take_as<E>(2 * n)),
        pivots(memory.template take_as<int>(2 * n)) {}

  Matrix<E> G, filtered_root, smoothed_root, square, joint;
  E* vector;
  int* pivots;
};

template <class E>
class SmoothedStart {
  using Start = Unknowns<E>;

 public:
  template <class T>
  SmoothedStart(int n, Memory<T>& memory)
      : spread(n, memory), C{memory.template take_as<E>(n * n), n}, n_(n), d_(n, memory) {}

  Spread<E> spread;  // of the state
  Matrix<E> C;

  bool active() const { return active_; }
  // Whether the filter merged the seen entries of d on its way to the sample last smoothed.
  bool follows_collapse() const { return !active_ || collapsed_; }

  void clear() {
    active_ = false;
    spread.clear();
    d_.finite = d_.flats = 0;
    fill(d_.mean, n_, E(0));
  }

  // Takes over what the filter knew of d, where no later sample has a part in it: all of d at the
  // last sample, or what a collapse dropped.
  void adopt(const Start& start, const Posterior<E>& filtered) {
    const int flats = active_ ? start.seen() - filtered.finite : filtered.flats;
    copy(filtered.mean, start.seen(), d_.mean);
    for (int k = 0; k < flats; ++k) add_flat(filtered.flat.column(k), filtered.blur[k]);
  }

  void begin(const Start& start, const Posterior<E>& filtered) {
    adopt(start, filtered);
    d_.finite = filtered.finite;
    copy(filtered.root.data, n_ * d_.finite, d_.root.data);
  }

  // What the mean of d adds to the filtered mean and then to its correction.
  const E* offsets(const Start& start, E* out) const {
    fill(out, 2 * n_, E(0));
    for (int j = 0; j < start.count(); ++j)
      add_multiple(2 * n_, d_.mean[j], start.A().column(j), out);
    return out;
  }

  // Sets B = M.
  void carry_back(Matrix<E> G) {
    spread.finite = d_.finite;
    fill(spread.B.data, n_ * d_.finite, E(0));
    add_product(n_, n_, d_.finite, G, C, spread.B);
  }

  // At a collapse the filter went on with x alone, so the ordinary smoother has given the whole
  // doubt about x. Later data tell of the merged entries only through x: regress them on x as the
  // filter saw the two, and then split x again into its part along d and the rest.
  //
  // `move` is the smoothed less the filtered mean, and becomes the change in the mean's correction.
  // Returns the n columns of the root of the rest. Pivots under `tolerance` of their row are zero.
  [[gnu::noinline]] Matrix<E> split(const Start& start, const Posterior<E>& filtered, E tolerance,
                                    E* move, SmootherWork<E>& work) {
    // Each column holds d and then x. The targets, M and the smoothed root, come first.
    const int n = n_, seen = start.seen(), finite = d_.finite, targets = 1 + finite + n;
    const Matrix<E> all = work.joint, known = all.from(0, targets);
    const int columns = filtered.finite + n;
    fill(all.data, 2 * n * (targets + columns), E(0));
    for (int k = 0; k < filtered.finite; ++k) copy(filtered.root.column(k), n, known.column(k));
    add_product(n, seen, filtered.finite, start.A(), filtered.root, known.from(n, 0));
    for (int k = 0; k < n; ++k)
      copy(work.filtered_root.column(k), n, &known(n, filtered.finite + k));
    E* terms = work.vector + n;  // a state that is known exactly has only their rounding
    fill(terms, n, E(0));
    for (int j = 0; j < seen; ++j) {
      const E deviation = length(filtered.finite, &filtered.root(j, 0), n);
      for (int i = 0; i < n; ++i) terms[i] += start.terms(Shape<E>(), i, j) * deviation;
    }
    const int rank = triangularise(known, n, columns, work, [&](int row, E explained) {
      return max(tolerance * explained, kReach<E> * terms[row - n]);
    });

    for (int k = 0; k < targets; ++k) {
      const E* x = k == 0        ? move
                   : k <= finite ? spread.B.column(k - 1)
                                 : work.smoothed_root.column(k - 1 - finite);
      E* target = all.column(k);
      if (k > 0 && k <= finite) copy(d_.root.column(k - 1), n, target);
      for (int i = 0; i < n; ++i) target[n + i] = -x[i];
      for (int p = 0; p < rank; ++p) {
        const int row = work.pivots[p];
        add_multiple(2 * n, -target[row] / known(row, p), known.column(p), target);
      }
      copy(x, n, target + n);
    }
    fill(move, n, E(0));
    for (int j = 0; j < seen; ++j) {
      d_.mean[j] += all(j, 0);
      add_multiple(n, all(j, 0), start.correction().column(j), move);
      add_multiple(n, -all(j, 0), start.A().column(j), move);
    }

    // What x leaves open of d joins the targets, in place of the columns that x determines.
    for (int k = rank; k < columns; ++k) {
      std::copy_n(known.column(k), n, known.column(k - rank));
      fill(&known(n, k - rank), n, E(0));
    }
    const Matrix<E> rest = take_loadings(all.from(0, 1), targets - 1 + columns - rank, work);
    const auto against = [&](int j, int k) { return -d_.root(j, k); };
    add_product(n, seen, d_.finite, start.A(), against, spread.B);
    return rest;
  }

  // In a filter that keeps only a share of its information at each step, d is a random walk whose
  // steps are in proportion to its filtered covariance S. Given the next d, this one has the mean
  // filtered + share (next - filtered) and the covariance (1 - share) S. What is flat stays so.
  void fade_mean(const Start& start, const Posterior<E>& filtered, E share) {
    for (int j = 0; j < start.count(); ++j) {
      const bool seen = j < start.seen();
      d_.mean[j] = seen ? filtered.mean[j] + share * (d_.mean[j] - filtered.mean[j]) : 0;
      for (int k = 0; k < d_.finite; ++k) d_.root(j, k) *= seen ? share : 0;
    }
  }

  // After `carry_back`. Returns the n columns of the root of what is no longer along d.
  Matrix<E> fade_root(const Posterior<E>& filtered, E share, SmootherWork<E>& work) {
    const int n = n_, count = d_.finite + filtered.finite;
    fill(work.joint.data, 2 * n * count, E(0));
    for (int k = 0; k < d_.finite; ++k) {
      copy(d_.root.column(k), n, work.joint.column(k));
      copy(spread.B.column(k), n, &work.joint(n, k));
    }
    for (int k = 0; k < filtered.finite; ++k)
      add_multiple(n, sqrt(1 - share), filtered.root.column(k), work.joint.column(d_.finite + k));
    return take_loadings(work.joint, count, work);
  }

  void stay_flat(const Posterior<E>& filtered) {
    d_.flats = 0;
    for (int k = 0; k < filtered.flats; ++k) add_flat(filtered.flat.column(k), filtered.blur[k]);
  }

  // Completes the spread at this sample, from B = M, and turns to the d of the sample before.
  // `variances` and `at` are as for the spread.
  template <class T>
  [[gnu::noinline]] void finish(const Start& start, const T* variances, int at,
                                SmootherWork<E>& work) {
    const int n = n_, count = start.count();
    fill(C.data, n * d_.finite, E(0));
    copy(spread.B.data, n * spread.finite, C.data);
    add_product(n, start.count(), d_.finite, start.correction(), d_.root, C);
    for (int k = 0; k < d_.flats; ++k) {
      for (int j = start.seen(); j < count; ++j)
        d_.blur[k] = max(d_.blur[k], kNoise<E> * start.exposure(j) * abs(d_.flat(j, k)));
    }
    spread.add(start, d_, variances, at);
    active_ = true;
    collapsed_ = start[Start::kCollapsed] != 0;

    E *mean = work.vector, *terms = work.vector + n;
    copy(start.origin(), n, mean);
    for (int j = 0; j < count; ++j) add_multiple(n, d_.mean[j], start.T().column(j), mean);
    copy(mean, n, d_.mean);
    fill(work.square.data, n * d_.finite, E(0));
    add_product(n, count, d_.finite, start.T(), d_.root, work.square);
    copy(work.square.data, n * d_.finite, d_.root.data);
    for (int k = 0; k < d_.flats; ++k) {
      fill(work.vector, 2 * n, E(0));
      for (int j = 0; j < count; ++j)
        add_with_terms(n, d_.flat(j, k), start.T().column(j), mean, terms);
      for (int j = 0; j < n; ++j) d_.flat(j, k) = abs(mean[j]) > kReach<E> * terms[j] ? mean[j] : 0;
    }
    release_overflows(work.vector);
  }

 private:
  void add_flat(const E* direction, E blur) {
    if (d_.flats == n_) return;
    copy(direction, n_, d_.flat.column(d_.flats));
    d_.blur[d_.flats++] = blur;
  }

  // Each column holds how d, and then a vector of n entries, depend on one standard normal. Rotates
  // them so that at most n bear on d, and sets its root and B from those. Returns the root of the
  // rest.
  Matrix<E> take_loadings(Matrix<E> loadings, int count, SmootherWork<E>& work) {
    const auto none = [](int, E) { return E(0); };
    const int n = n_, kept = triangularise(loadings, 0, count, work, none);
    spread.finite = d_.finite = kept;
    for (int k = 0; k < kept; ++k) {
      copy(loadings.column(k), n, d_.root.column(k));
      copy(&loadings(n, k), n, spread.B.column(k));
    }
    const int rest = triangularise(loadings.from(0, kept), n, count - kept, work, none);
    fill(work.square.data, n * n, E(0));
    for (int k = 0; k < rest; ++k) copy(&loadings(n, kept + k), n, work.square.column(k));
    return work.square;
  }

  // Back through a long gap, a decaying mode grows without bound. An entry whose variance is about
  // to overflow counts as flat from there on.
  void release_overflows(E* unit) {
    constexpr E kMost = sizeof(E) == 8 ? E(1e140) : E(1e15);
    for (int j = 0; j < n_; ++j) {
      if (max(abs(d_.mean[j]), largest(d_.finite, &d_.root(j, 0), n_)) < kMost) continue;
      d_.mean[j] = 0;
      for (int k = 0; k < d_.finite; ++k) d_.root(j, k) = 0;
      for (int i = 0; i < n_; ++i) unit[i] = E(i == j);
      add_flat(unit, 0);
    }
    for (int k = 0; k < d_.flats; ++k) {
      const E size = largest(n_, d_.flat.column(k));
      if (size < kMost && size > 1 / kMost) continue;
      scale(n_, 1 / max(size, kTiny<E>), d_.flat.column(k));
      d_.blur[k] /= max(size, kTiny<E>);
    }
  }

  // Rotates `columns` columns of 2 n entries until the n rows from `first` on are in echelon form.
  // Returns how many pivots there are, and lists their rows. A row gets none unless more is left of
  // it than floor(row, the length of its part along the earlier pivots).
  template <class Floor>
  int triangularise(Matrix<E> array, int first, int columns, SmootherWork<E>& work,
                    Floor floor) const {
    int rank = 0;
    for (int row = first; row < first + n_ && rank < columns; ++row) {
      const E left = length(columns - rank, &array(row, rank), array.stride);
      if (!(left > floor(row, length(rank, &array(row, 0), array.stride)))) continue;
      for (int k = rank + 1; k < columns; ++k) {
        if (array(row, k) == 0) continue;
        Givens<E>(array(row, rank), array(row, k))
            .apply(2 * n_, array.column(rank), array.column(k));
        array(row, k) = 0;
      }
      work.pivots[rank++] = row;
    }
    return rank;
  }

  int n_;
  Posterior<E> d_;  // in the terms of the sample that is smoothed next
  bool active_ = false, collapsed_ = false;
};

}  // namespace kalmanac::diffuse
