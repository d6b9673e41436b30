// Weighted points in lanes. Group g holds the members g * kLanes to (g + 1) * kLanes - 1; any lanes
// past the last member have zero weight.
#pragma once

#include <vector>

#include "kalmanac/models/limits.hpp"
#include "kalmanac/random/normal.hpp"

namespace kalmanac {

template <class T>
class Cloud {
 public:
  Cloud(Index groups, int dimension, Angles angles)
      : dimension_(dimension),
        angles_(angles),
        points_(static_cast<std::size_t>(groups * dimension)),
        offset_(static_cast<std::size_t>(2 * dimension)) {}

  int dimension() const { return dimension_; }
  T* group(Index g) { return points_.data() + g * dimension_; }
  const T* group(Index g) const { return points_.data() + g * dimension_; }
  void swap(Cloud& other) { points_.swap(other.points_); }
  void assign(const Cloud& other) { points_ = other.points_; }

  double get(Index member, int i) const {
    return lane(group(member / kLanes<T>)[i], static_cast<int>(member % kLanes<T>));
  }

  void set(Index member, int i, double value) {
    set_lane(group(member / kLanes<T>)[i], static_cast<int>(member % kLanes<T>), value);
  }

  // The points of a group less `centre`, with angles taken the short way round.
  void offsets(Index g, const double* centre, T* out) const {
    for (int i = 0; i < dimension_; ++i) out[i] = group(g)[i] - centre[i];
    angles_.wrap(out);
  }

  // The weights sum to one. An angle is averaged about the direction of its mean unit vector.
  void mean(const std::vector<T>& weights, double* out) {
    const auto groups = static_cast<Index>(weights.size());
    for (int i = 0; i < dimension_; ++i) out[i] = get(0, i);
    for (int k = 0; k < angles_.count; ++k) {
      T x{}, y{}, cosine, sine;
      for (Index g = 0; g < groups; ++g) {
        const T turn = wrap_angle(group(g)[angles_.index[k]]) * 0.15915494309189533577;
        detail::unit_vector(turn + 1, cosine, sine);
        x += weights[g] * cosine;
        y += weights[g] * sine;
      }
      out[angles_.index[k]] = std::atan2(horizontal_sum(y), horizontal_sum(x));
    }
    T *offset = offset_.data(), *sum = offset + dimension_;
    fill(sum, dimension_, T{});
    for (Index g = 0; g < groups; ++g) {
      offsets(g, out, offset);
      for (int i = 0; i < dimension_; ++i) sum[i] += weights[g] * offset[i];
    }
    for (int i = 0; i < dimension_; ++i) out[i] += horizontal_sum(sum[i]);
    angles_.wrap(out);
  }

  // Whether `covariance` is safe: no point is further from the mean than twice the furthest is
  // from the first.
  bool spread_is_finite(const std::vector<T>& weights) const {
    T squares{};
    for (int i = 0; i < dimension_; ++i) {
      const double first = get(0, i);
      for (Index g = 0; g < static_cast<Index>(weights.size()); ++g)
        squares += only_where(weights[g] > 0, square(2 * (group(g)[i] - first)));
    }
    return is_finite(horizontal_sum(squares));
  }

  // out = scale * sum(weight (this - centre) (other - other_centre)'), row-major. `sums` is room
  // for as many entries.
  void covariance(const std::vector<T>& weights, const double* centre, Cloud& other,
                  const double* other_centre, double scale, T* sums, double* out) {
    const int columns = other.dimension_, entries = dimension_ * columns;
    T *a = offset_.data(), *b = other.offset_.data() + columns;
    fill(sums, entries, T{});
    for (Index g = 0; g < static_cast<Index>(weights.size()); ++g) {
      offsets(g, centre, a);
      other.offsets(g, other_centre, b);
      // A point of no weight may be so far off that its square overflows.
      for (int i = 0; i < dimension_; ++i) a[i] = only_where(weights[g] > 0, a[i]);
      for (int i = 0; i < dimension_; ++i) {
        for (int j = 0; j < columns; ++j) sums[i * columns + j] += weights[g] * (a[i] * b[j]);
      }
    }
    for (int k = 0; k < entries; ++k) out[k] = scale * horizontal_sum(sums[k]);
  }

 private:
  int dimension_;
  Angles angles_;
  std::vector<T> points_, offset_;
};

}  // namespace kalmanac
