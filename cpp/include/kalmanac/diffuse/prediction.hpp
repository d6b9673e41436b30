// What a prediction does to the unknown start: A <- F A.
//
// Powers of F turn every column toward its dominant mode, and over a gap A would lose rank to
// rounding although nothing has been learned. So the unseen columns are rotated to echelon form at
// each step, as in a square-root filter, which gives each mode a column of its own size.
#pragma once

#include "kalmanac/core/memory.hpp"
#include "kalmanac/diffuse/unknowns.hpp"

namespace kalmanac::diffuse {

template <class E>
class Prediction {
  using Start = Unknowns<E>;

 public:
  static constexpr int storage(int n) { return 2 * n * n + 4 * n; }

  template <class T>
  Prediction(int n, Memory<T>& memory)
      : n_(n),
        rows_{memory.template take_as<E>(2 * n * n), 2 * n},
        product_(memory.template take_as<E>(2 * n)),
        weights_(memory.template take_as<E>(n)),
        sources_(memory.template take_as<int>(n)) {}

  // F(i, k) gives the entries of F.
  template <class Entry>
  void apply(const Start& start, Entry F) {
    start[Start::kIdle] += 1;
    start[Start::kPinned] = std::min(start[Start::kPinned], E(1));
    start[Start::kSteps] = E((static_cast<int>(start[Start::kSteps]) + 1) % kPeriod);
    transform(start, F);
    // The columns that a measurement has just rotated need no more of it, and go first.
    int first = start.seen();
    for (int j = first; j < start.count(); ++j) {
      if (std::exchange(start.rotated(j), E(0)) != 0) start.swap(first++, j);
    }
    measure_rows(start);
    for (int j = start.seen(); j < start.count(); ++j) inspect(start, j);
    for (int j = first; j + 1 < start.count(); ++j) separate(start, j);
    for (int j = start.seen(); j < start.count(); ++j) rescale(start, j);
  }

 private:
  static constexpr int kPeriod = RoundingPattern<E>::kPeriod;

  // It works on rows, so as to skip the zeros of F. Column k of `rows_` is row k of A and its
  // error.
  template <class Entry>
  void transform(const Start& start, Entry F) {
    const int n = n_, count = start.count();
    for (int j = 0; j < count; ++j) {
      for (int k = 0; k < n; ++k) rows_(j, k) = start.A()(k, j);
      for (int k = 0; k < n; ++k) rows_(n + j, k) = start.error()(k, j);
      fill(start.correction().column(j), n, E(0));
      start.exposure(j) = 0;
    }
    for (int i = 0; i < n; ++i) {
      const int used = find_weights(i, F);
      each_pair<E>(count, [&](auto v, int j) {
        typename decltype(v)::Pack sum{}, terms{}, error{};
        for (int k = 0; k < used; ++k) {
          const E* row = rows_.column(sources_[k]);
          const auto term = v.load(row + j) * weights_[k];
          sum += term;
          terms += abs(term);
          error += v.load(row + n + j) * weights_[k];
        }
        v.store(product_ + j, cleaned(cleaned(sum, terms), abs(error), kResidue<E>));
        v.store(product_ + n + j, with_rounding(v, start.place(i) + j, error, terms));
      });
      for (int j = 0; j < count; ++j) start.A()(i, j) = product_[j];
      for (int j = 0; j < count; ++j) start.error()(i, j) = product_[n + j];
    }
  }

  // Lists the entries of row i that are not zero. Seasonal models hold cos(pi / 2) and sin(pi) as
  // 1e-16, which would leak A into other states. Such an entry is small, and so is F_ik F_ki, which
  // has no units.
  template <class Entry>
  int find_weights(int i, Entry F) {
    constexpr E kSmall = 64 * kEpsilon<E>;
    int used = 0;
    for (int k = 0; k < n_; ++k) {
      const E entry = F(i, k);
      if (entry == 0) continue;
      if (abs(entry) < kSmall && F(k, i) != 0 && abs(entry * F(k, i)) < square(kSmall)) continue;
      weights_[used] = entry;
      sources_[used++] = k;
    }
    return used;
  }

  // Keeps the largest size that each row has had. Pivots are compared in those units, and
  // `weights_` gets their reciprocals.
  void measure_rows(const Start& start) {
    E* scales = start.row_scales();
    for (int j = start.seen(); j < start.count(); ++j) {
      const E factor = Start::power_of_two(start.exponent(j));
      each<E>(n_, [&](auto v, int i) {
        v.store(scales + i, max(v.load(scales + i), abs(v.load(&start.A()(i, j))) * factor));
      });
    }
    for (int i = 0; i < n_; ++i) weights_[i] = 1 / max(scales[i], kTiny<E>);
  }

  // Notes the largest entry of column j that is more than rounding, and its row. A column that has
  // none, such as one that a singular F has removed, is cleared.
  void inspect(const Start& start, int j) {
    E *column = start.A().column(j), *error = start.error().column(j), most = 0;
    for (int i = 0; i < n_; ++i) {
      const E size = abs(column[i]) * weights_[i];
      if (size > most && abs(column[i]) > kRank<E> * abs(error[i])) most = size, sources_[j] = i;
    }
    product_[j] = most;
    if (most > 0) return;
    fill(column, n_, E(0));
    fill(error, n_, E(0));
  }

  // Brings the largest column from j on to the front, and makes the rest zero in its largest row.
  void separate(const Start& start, int j) {
    int best = j;
    for (int k = j + 1; k < start.count(); ++k) {
      const E ratio = Start::power_of_two(start.exponent(k) - start.exponent(best));
      if (product_[k] * ratio > product_[best]) best = k;
    }
    if (!(product_[best] > 0)) return;
    const int i = sources_[best];
    start.swap(j, best);
    product_[best] = product_[j], sources_[best] = sources_[j];
    const Matrix<E> A = start.A(), error = start.error();
    E pivot = A(i, j);
    for (int k = j + 1; k < start.count(); ++k) {
      if (A(i, k) == 0 && error(i, k) == 0) continue;
      E entry = cleaned(A(i, k), abs(error(i, k)), kNoise<E>);
      // An error along another flat direction is none.
      add_multiple(n_, -error(i, k) / pivot, A.column(j), error.column(k));
      start.gather(j, k, pivot, entry);
      A(i, k) = error(i, k) = 0;
      inspect(start, k);
    }
  }

  // Keeps a column far from both ends of the range of floating point.
  void rescale(const Start& start, int j) const {
    constexpr E kShift = std::numeric_limits<E>::max_exponent / 4;
    E* column = start.A().column(j);
    const E size = largest(n_, column), limit = Start::power_of_two(kShift);
    if (size == 0 || (size > 1 / limit && size < limit)) return;
    scale(4 * n_, size < 1 ? limit : 1 / limit, column);
    start.exponent(j) += size < 1 ? -kShift : kShift;
  }

  int n_;
  Matrix<E> rows_;
  E *product_, *weights_;  // `transform` and then `inspect` use these three as room
  int* sources_;
};

}  // namespace kalmanac::diffuse
