// What one scalar measurement does to the unknown start.
//
// Given d, the ordinary filter has the innovation v - V d, where V = h'A, with variance s and gain
// K. So A <- A - K V, and V d = v is one more equation of weight 1 / s, or a constraint if s is
// zero.
#pragma once

#include "kalmanac/core/memory.hpp"
#include "kalmanac/diffuse/unknowns.hpp"

namespace kalmanac::diffuse {

template <class E>
class MeasuredRow {
  using Start = Unknowns<E>;

 public:
  static constexpr int storage(int n) { return 4 * n; }

  template <class T>
  MeasuredRow(int n, Memory<T>& memory)
      : h(memory.template take_as<E>(n)),
        bound(memory.template take_as<E>(n)),
        V(memory.template take_as<E>(n)),
        terms(memory.template take_as<E>(n)) {}

  E *h, *bound;  // set by the caller: the row, and the size of the terms that it was made from
  E *V, *terms;  // likewise for V

  void look_at(const Start& start) {
    for (int j = 0; j < start.count(); ++j) look_at(start, j);
  }

  // Takes in a measurement with noise, and returns the square of what no d can explain of it.
  E absorb(const Start& start, E innovation, E variance, const E* gain) {
    const int n = start.n;
    const E weight = 1 / sqrt(variance);
    for (int j = start.seen(); j < start.count(); ++j) {
      start.exposure(j) = length(start.exposure(j), terms[j] * weight);
      if (abs(V[j]) <= kResidue<E> * terms[j]) subtract(start, j, std::exchange(V[j], E(0)), gain);
    }
    discover(start);
    const int seen = start.seen();
    for (int j = 0; j < seen; ++j) {
      const E own = sum_of<E>(
          n, [&](auto v, int i) { return v.load(bound + i) * abs(v.load(&start.A()(i, j))); });
      subtract(start, j, V[j], gain);
      start.terms_of_R()[j] = length(start.terms_of_R()[j], own * weight);
      start.sizes()[j] = length(start.sizes()[j], terms[j] * weight);
      V[j] *= weight;
    }
    for (int j = 0; j < start.count(); ++j)
      add_multiple(n, -dot(n, h, start.error().column(j)), gain, start.error().column(j));
    E rest = innovation * weight;
    for (int j = 0; j < seen; ++j) fold(seen - j, start.row_of_R(j) + j, start.z()[j], V + j, rest);
    return square(rest);
  }

  // For a measurement without noise. Rotates d so that the row sees only the last seen entry, and
  // returns how much it sees of that. Zero means that the row has nothing to do with d.
  E isolate(const Start& start) {
    bool informative = false;
    for (int j = 0; j < start.count(); ++j) {
      if (abs(V[j]) > kReach<E> * terms[j]) informative = true;
      if (abs(V[j]) <= (j < start.seen() ? kRounding<E> : kReach<E>)*terms[j]) V[j] = 0;
    }
    if (!informative) return 0;
    discover(start);
    const int seen = start.seen();
    for (int j = 0; j + 1 < seen; ++j) {
      if (V[j] == 0) continue;
      const auto turn = start.gather(j + 1, j, V[j + 1], V[j]);
      E *above = start.row_of_R(j), *below = start.row_of_R(j + 1);
      below[j] = 0;
      for (int i = 0; i <= j + 1; ++i) turn.apply(start.row_of_R(i)[j + 1], start.row_of_R(i)[j]);
      fold(seen - j, above + j, start.z()[j], below + j, start.z()[j + 1]);
      for (E* sizes : {start.terms_of_R(), start.sizes()}) {
        const E first = sizes[turn.swapped ? j : j + 1], second = sizes[turn.swapped ? j + 1 : j];
        sizes[j + 1] = length(first * turn.cosine, second * turn.into_first);
        sizes[j] = length(second * turn.cosine, first * turn.into_second);
      }
    }
    // The errors in V have left some of the isolated column in the others. With that counted, a
    // state that is now known can be made exactly so.
    for (int j = 0; j < start.count(); ++j) {
      if (j == seen - 1) continue;
      look_at(start, j);
      const E share = terms[j] / abs(V[seen - 1]);
      each<E>(start.n, [&](auto v, int i) {
        const auto left = abs(v.load(&start.A()(i, seen - 1))) * share;
        v.store(&start.error()(i, j),
                with_rounding(v, start.place(j) + i, v.load(&start.error()(i, j)), left));
      });
      for (int i = 0; i < start.n; ++i)
        start.A()(i, j) = cleaned(start.A()(i, j), abs(start.error()(i, j)), kResidue<E>);
    }
    return V[seen - 1];
  }

  // Gives the last seen entry a value and drops it. Returns the square of its misfit with R and z.
  static E fix(const Start& start, E value) {
    const int last = start.seen() - 1;
    for (int i = 0; i <= last; ++i) start.z()[i] -= start.row_of_R(i)[last] * value;
    add_multiple(start.n, value, start.T().column(last), start.origin());
    start.remove(last, last + 1);
    start[Start::kSeen] -= 1;
    return square(start.z()[last]);
  }

 private:
  void look_at(const Start& start, int j) {
    V[j] = dot(start.n, h, start.A().column(j));
    terms[j] =
        sum_of<E>(start.n, [&](auto v, int i) { return v.load(bound + i) * start.terms(v, i, j); });
  }

  // Gathers all that the row sees of the unseen entries into one, which becomes the last seen
  // entry. However little that is, it is kept: whether it determines anything is decided from all
  // of R.
  void discover(const Start& start) {
    const int next = start.seen();
    for (int j = next + 1; j < start.count(); ++j) {
      if (V[j] == 0) continue;
      const bool both = V[next] != 0;
      start.gather(next, j, V[next], V[j]);
      if (both) start.rotated(j) = 1;
    }
    if (next == start.count() || V[next] == 0) return;
    look_at(start, next);
    // A row that reads one state leaves exact zeros there, on which an autoregression relies.
    if (std::count(h, h + start.n, E(0)) == start.n - 1) {
      const int i = static_cast<int>(std::find_if(h, h + start.n, [](E x) { return x != 0; }) - h);
      for (int j = next + 1; j < start.count(); ++j) start.A()(i, j) = start.error()(i, j) = 0;
    }
    for (int i = 0; i <= next; ++i) start.row_of_R(i)[next] = 0;
    start.z()[next] = start.terms_of_R()[next] = start.sizes()[next] = start[Start::kIdle] = 0;
    start[Start::kSeen] += 1;
  }

  static void subtract(const Start& start, int j, E seen, const E* gain) {
    if (seen == 0) return;
    E *column = start.A().column(j), *correction = start.correction().column(j);
    E* error = start.error().column(j);
    each<E>(start.n, [&](auto v, int i) {
      const auto old = v.load(column + i), change = v.load(gain + i) * seen;
      v.store(column + i, cleaned(old - change, abs(old) + abs(change)));
      v.store(error + i, with_rounding(v, start.place(j + 5) + i, v.load(error + i), abs(change)));
      v.store(correction + i, v.load(correction + i) - change);
    });
  }

  // Rotates one equation into another, so that it loses its first coefficient.
  static void fold(int count, E* into, E& its_value, E* row, E& value) {
    if (row[0] == 0) return;
    const Givens<E> turn(into[0], row[0]);
    turn.apply(count, into, row);
    turn.apply(1, &its_value, &value);
  }
};

}  // namespace kalmanac::diffuse
