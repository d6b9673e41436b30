// Saving and loading the state of whatever is fed one sample at a time.
#pragma once

#include <algorithm>

#include "kalmanac/drivers/jobs.hpp"

namespace kalmanac {

// Moves the arrays of a SavedStream in one direction or the other, so that each part of a stream
// lists its state only once.
class Archive {
 public:
  Archive(SavedStream& saved, bool loading) : saved_(saved), loading_(loading) {}

  bool loading() const { return loading_; }
  SavedStream& saved() { return saved_; }
  bool intact() const { return intact_; }
  void require(bool condition) { intact_ = intact_ && condition; }

  void array(const char* name, double* values, Index count) {
    std::vector<double>& stored = saved_[name];
    if (!loading_) return stored.assign(values, values + count);
    require(static_cast<Index>(stored.size()) == count);
    if (intact_) std::copy(stored.begin(), stored.end(), values);
  }

  // One whose length is part of the state.
  void vector(const char* name, std::vector<double>& values) {
    if (loading_) values.resize(saved_[name].size());
    array(name, values.data(), static_cast<Index>(values.size()));
  }

  template <class Number>
  void number(const char* name, Number& value) {
    auto stored = static_cast<double>(value);
    array(name, &stored, 1);
    if constexpr (std::is_integral_v<Number>)
      require(stored >= 0 &&
              stored <= std::min<double>(0x1p53, std::numeric_limits<Number>::max()));
    if (intact_) value = static_cast<Number>(stored);
  }

 private:
  SavedStream& saved_;
  bool loading_, intact_ = true;
};

}  // namespace kalmanac
