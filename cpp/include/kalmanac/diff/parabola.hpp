// The parabola through a function's values at x, x + a and x + b, for points inside bounds.
#pragma once

#include "kalmanac/core/scalar.hpp"

namespace kalmanac {

// a and b lie on either side of x, or are a and 2 a on one side. Both are zero if the bounds meet.
template <class T>
struct Parabola {
  T a, b;

  // The sides are chosen for the whole step, which is then shortened. The offsets are exact in x.
  static Parabola around(const T& x, const T& step, const T& lower, const T& upper,
                         bool one_sided = false, Element<T> shortening = 1) {
    const T above = upper - x, below = x - lower, room = (above + below) / Element<T>(4.5);
    const T whole = select(room < step, room, step);
    const Mask<T> centred = one_sided ? Mask<T>{} : Mask<T>((whole < above) & (whole < below));
    const Mask<T> rises = centred | (Element<T>(2.1) * whole < above);
    const T a = (x + select(rises, whole, -whole) * shortening) - x;
    return {a, (x + select(centred, -a, 2 * a)) - x};
  }

  // The first derivative at x is weight_a() times the rise at a, plus weight_b() times that at b.
  T weight_a() const { return b / (b - a) / a; }
  T weight_b() const { return a / (a - b) / b; }

  // The second derivative.
  T bend(const T& rise_a, const T& rise_b) const { return 2 * (rise_a / a - rise_b / b) / (a - b); }
};

}  // namespace kalmanac
