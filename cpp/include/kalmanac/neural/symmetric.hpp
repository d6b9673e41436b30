// A symmetric matrix of hundreds of rows that loses one outer product at a time.
//
// At that size a filter is bound by memory, so this is not one of the `forms`: it stores half of
// the matrix, and writes to it only once for every kTile products.
#pragma once

#include "kalmanac/drivers/archive.hpp"
#include "kalmanac/neural/kernels.hpp"

namespace kalmanac {

class SymmetricMatrix {
 public:
  SymmetricMatrix(const WeightKernels& kernels, int n, Memory<double>& memory)
      : kernels_(&kernels),
        n_(n),
        size_(whole_tiles(n)),
        entries_(memory.take(count())),
        pending_(memory.take(kTile * size_)),
        diagonal_(memory.take(size_)) {}

  int n() const { return n_; }
  double diagonal(int i) const { return diagonal_[i]; }

  void reset(double diagonal) {
    fill(entries_, count(), 0.0);
    fill(diagonal_, size_, 0.0);
    waiting_ = 0;
    for (int i = 0; i < n_; ++i) add_to_diagonal(i, diagonal);
  }

  void add_to_diagonal(int i, double value) {
    stored(i, i) += value;
    diagonal_[i] += value;
  }

  // out = P h. Returns h'Ph.
  double multiply(const double* h, double* out) const {
    double shares[kTile], form;
    kernels_->multiply(size_, entries_, h, out, waiting_ % 2);
    kernels_->dots(size_, pending_, waiting_, h, shares);
    for (int k = 0; k < waiting_; ++k) shares[k] = -shares[k];
    kernels_->add(size_, pending_, waiting_, shares, out);
    kernels_->dots(size_, out, 1, h, &form);
    return form;
  }

  // P -= weight a a'. The diagonal is left for `refresh_diagonal`.
  void subtract(const double* a, double weight) {
    double* column = pending_ + waiting_ * size_;
    const double root = std::sqrt(weight);
    fill(column, size_, 0.0);
    kernels_->add(size_, a, 1, &root, column);
    if (++waiting_ == kTile) settle();
  }

  void refresh_diagonal() {
    for (int i = 0; i < n_; ++i) diagonal_[i] = stored(i, i);
    for (int k = 0; k < waiting_; ++k) {
      for (int i = 0; i < n_; ++i) diagonal_[i] -= square(pending_[k * size_ + i]);
    }
  }

  void scale(double factor) {
    for (int i = 0; i < count(); ++i) entries_[i] *= factor;
    for (int i = 0; i < waiting_ * size_; ++i) pending_[i] *= std::sqrt(factor);
  }

  void settle() {
    fill(pending_ + waiting_ * size_, (kTile - waiting_) * size_, 0.0);
    kernels_->downdate(size_, entries_, pending_);
    waiting_ = 0;
  }

  // Entry (i, j) for i >= j, apart from the products since the last `settle`.
  double& stored(int i, int j) {
    const int tiles_down = i / kTile - j / kTile;
    return entries_[panel_start(size_, j) + (tiles_down * kPanel + j % kPanel) * kTile + i % kTile];
  }

  void exchange(Archive& archive, const std::string& name) {
    archive.array((name + "_tiles").c_str(), entries_, count());
    archive.number((name + "_waiting").c_str(), waiting_);
    archive.require(waiting_ < kTile);
    if (archive.intact()) archive.array((name + "_pending").c_str(), pending_, waiting_ * size_);
  }

 private:
  int count() const { return size_ * (size_ + kTile) / 2; }

  const WeightKernels* kernels_;
  int n_, size_, waiting_ = 0;
  double *entries_, *pending_, *diagonal_;
};

}  // namespace kalmanac
