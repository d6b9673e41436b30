// What the data say of the unknown start d: the solution of R d = z.
//
// R is judged with each column divided by the size of its terms, so that neither units nor a column
// of pure rounding can pass for information. Nothing here feeds back into the recursion, so a
// direction that is too weak to count at one sample loses nothing, and counts at a later one.
#pragma once

#include "kalmanac/core/memory.hpp"
#include "kalmanac/diffuse/unknowns.hpp"

namespace kalmanac::diffuse {

// d = mean + root w + flat u, for standard normals w and a flat u.
template <class E>
struct Posterior {
  static constexpr int storage(int n) { return 2 * n * (n + 1); }

  template <class T>
  Posterior(int n, Memory<T>& memory)
      : mean(memory.template take_as<E>(n)),
        root{memory.template take_as<E>(n * n), n},
        flat{memory.template take_as<E>(n * n), n},
        blur(memory.template take_as<E>(n)) {}

  // Whether flat direction k moves a quantity, given the terms of that move and the quantity's
  // finite deviation.
  bool reaches(int k, E move, E terms, E deviation) const {
    return abs(move) > kReach<E> * terms + (blur[k] > 0 ? blur[k] * deviation : 0);
  }

  E* mean;
  Matrix<E> root, flat;
  E* blur;  // rounding may have added this multiple of `root` to each flat direction
  int finite = 0, flats = 0;  // the numbers of columns
};

template <class E>
class LeastSquares {
  using Start = Unknowns<E>;

 public:
  static constexpr int storage(int n) { return Posterior<E>::storage(n) + 4 * n * n + 7 * n; }

  template <class T>
  LeastSquares(int n, Memory<T>& memory)
      : posterior(n, memory),
        n_(n),
        factored_{memory.template take_as<E>(n * (n + 2)), n + 2},
        U_{memory.template take_as<E>(n * n), n},
        null_{memory.template take_as<E>(2 * n * n), 2 * n},
        diagonal_(memory.template take_as<E>(n)),
        work_(memory.template take_as<E>(n)),
        weights_(memory.template take_as<E>(n)),
        deviations_(memory.template take_as<E>(n)),
        order_(memory.template take_as<int>(n)) {}

  // Its flat directions are those that R does not determine, and then the unseen entries.
  Posterior<E> posterior;
  E deviance = 0;  // the logarithm of the pseudo-determinant of R'R, plus the squares left in z

  // Whether the factors in hand are those of this R.
  bool fits(const Start& start) const {
    const int seen = start.seen();
    bool same = seen == seen_ && start.count() == count_;
    for (int i = seen - 1; same && i >= 0; --i) {
      const E *row = start.row_of_R(i) + i, *kept = factored_.column(i);
      same = kept[n_] == start.sizes()[i] && kept[n_ + 1] == start.exponent(i) &&
             std::equal(row, row + seen - i, kept);
    }
    return same;
  }

  [[gnu::noinline]] void factor(const Start& start) {
    const int seen = seen_ = start.seen();
    count_ = start.count();
    bool clear = true;
    for (int j = 0; j < seen; ++j) {
      const E unit = 1 / size_of(start, j);
      for (int i = 0; i < seen; ++i) U_(i, j) = i <= j ? start.row_of_R(i)[j] * unit : 0;
      copy(start.row_of_R(j) + j, seen - j, factored_.column(j));
      factored_(n_, j) = start.sizes()[j];
      factored_(n_ + 1, j) = start.exponent(j);
      diagonal_[j] = U_(j, j);
      order_[j] = j;
      clear = clear && abs(diagonal_[j]) > kRank<E>;
    }
    pivoted_ = !(clear && invert(start, seen) * kRank<E> < 1);
    if (pivoted_) invert(start, pivot());
    log_determinant_ = 0;
    for (int k = 0; k < posterior.finite; ++k) {
      log_determinant_ += 2 * start.log_size(order_[k], diagonal_[k] * size_of(start, order_[k]));
    }
    for (int k = posterior.finite; k < seen; ++k) find_null_vector(start, k);
    fill(posterior.flat.column(seen - posterior.finite), n_ * (count_ - seen), E(0));
    for (int j = seen; j < count_; ++j) posterior.flat(j, j - posterior.finite) = 1;
  }

  // After `factor`, for this R or an equal one.
  [[gnu::noinline]] void solve(const Start& start) {
    const int seen = seen_, rank = posterior.finite;
    copy(start.z(), seen, work_);
    for (int k = 0; pivoted_ && k < rank; ++k) reflect(k, work_);
    deviance = log_determinant_ + dot(seen - rank, work_ + rank, work_ + rank);
    substitute(rank, work_);
    unscale(start, rank, work_, posterior.mean);
    if (rank < seen) take_shortest(start);
    posterior.flats = count_ - rank;
    for (int j = seen; j < count_; ++j) posterior.blur[j - rank] = kNoise<E> * start.exposure(j);
  }

  // Of the part of R that determines something, after `solve`: the root mean square of the inverses
  // of its singular values, with each column divided by the size of its terms.
  E condition(const Start& start) const {
    E squares = 0;
    for (int k = 0; k < posterior.finite; ++k) {
      squares += sum_of<E>(seen_, [&](auto v, int j) {
        return square(v.load(&posterior.root(j, k)) * v.load(start.terms_of_R() + j));
      });
    }
    return sqrt(squares / E(max(posterior.finite, 1)));
  }

 private:
  static E size_of(const Start& start, int j) { return max(start.sizes()[j], kTiny<E>); }

  // Householder's QR with column pivoting. Returns the rank.
  int pivot() {
    for (int k = 0; k < seen_; ++k) {
      int best = k;
      E most = 0;
      for (int j = k; j < seen_; ++j) {
        const E squares = dot(seen_ - k, &U_(k, j), &U_(k, j));
        if (squares > most) best = j, most = squares;
      }
      if (!(most > square(kRank<E>))) return k;
      if (best != k) std::swap_ranges(U_.column(k), U_.column(k) + seen_, U_.column(best));
      std::swap(order_[k], order_[best]);
      diagonal_[k] = U_(k, k) < 0 ? sqrt(most) : -sqrt(most);
      U_(k, k) -= diagonal_[k];
      for (int j = k + 1; j < seen_; ++j) reflect(k, U_.column(j));
    }
    return seen_;
  }

  void reflect(int k, E* x) const {
    const E* normal = &U_(k, k);
    const E share = dot(seen_ - k, normal, x + k) / (diagonal_[k] * normal[0]);
    add_multiple(seen_ - k, share, normal, x + k);
  }

  // x <- U^-1 x, for the leading part of U.
  void substitute(int count, E* x) const {
    for (int k = count - 1; k >= 0; --k) add_multiple(k, -(x[k] /= diagonal_[k]), U_.column(k), x);
  }

  // From the order and scale of U to those of d.
  void unscale(const Start& start, int count, const E* x, E* out) const {
    fill(out, n_, E(0));
    for (int k = 0; k < count; ++k) out[order_[k]] = x[k] / size_of(start, order_[k]);
  }

  // Sets the root for this rank, and returns the Frobenius norm of U^-1.
  E invert(const Start& start, int rank) {
    E squares = 0;
    for (int k = 0; k < rank; ++k) {
      fill(work_, k, E(0));
      work_[k] = 1;
      substitute(k + 1, work_);
      squares += dot(k + 1, work_, work_);
      unscale(start, k + 1, work_, posterior.root.column(k));
    }
    posterior.finite = rank;
    return sqrt(squares);
  }

  // Column k of U as a combination of the leading ones. `null_` gets the vector twice: as the
  // orthonormal basis of the null space, in the units of the prior, and as a change of d.
  void find_null_vector(const Start& start, int k) {
    const int n = n_, rank = posterior.finite, at = k - rank, own = order_[k];
    E *vector = posterior.flat.column(at), *unit = null_.column(at);
    for (int i = 0; i < rank; ++i) work_[i] = -U_(i, k) * size_of(start, own);
    substitute(rank, work_);
    unscale(start, rank, work_, vector);
    vector[own] = 1;
    posterior.blur[at] = kNoise<E> * length(length(rank, work_), size_of(start, own));
    for (int j = 0; j < n; ++j) {
      if (at == 0) {
        weights_[j] = j < seen_ ? Start::power_of_two(start.exponent(own) - start.exponent(j)) : 0;
        deviations_[j] = length(rank, &posterior.root(j, 0), n);
      }
      const bool noise = j != own && abs(vector[j]) <= posterior.blur[at] / 4 * deviations_[j];
      unit[j] = noise ? 0 : vector[j] * weights_[j];
      unit[n + j] = vector[j];
    }
    for (int pass = 0; pass < 2; ++pass) {
      for (int i = 0; i < at; ++i)
        add_multiple(2 * n, -dot(n, null_.column(i), unit), null_.column(i), unit);
    }
    const E size = max(length(n, unit), kTiny<E>);
    scale(2 * n, 1 / size, unit);
    log_determinant_ += 2 * std::log(size / weights_[own]);
  }

  // Of all the solutions, the prior kappa I picks the shortest. The move to it is left out where it
  // is so large that its rounding would harm the states that are determined.
  void take_shortest(const Start& start) {
    E* mean = posterior.mean;
    const auto scaled_size = [&](const E* x) {
      E most = 0;
      for (int j = 0; j < seen_; ++j) most = max(most, abs(x[j]) * start.sizes()[j]);
      return most;
    };
    for (int j = 0; j < n_; ++j) work_[j] = mean[j] * weights_[j];
    for (int k = 0; k < seen_ - posterior.finite; ++k) {
      const E share = -dot(n_, null_.column(k), work_), *change = &null_(n_, k);
      if (abs(share) * scaled_size(change) <= 1000 * scaled_size(mean))
        add_multiple(n_, share, change, mean);
    }
  }

  int n_, seen_ = -1, count_ = 0;
  bool pivoted_ = false;
  E log_determinant_ = 0;
  Matrix<E> factored_, U_, null_;
  E *diagonal_, *work_, *weights_, *deviations_;
  int* order_;
};

}  // namespace kalmanac::diffuse
