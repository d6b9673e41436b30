// Runs the UD and Joseph forms in float beside UD in double, on one simulated log.
// Each line is a name, the failed steps, the least pivot of P, the mean NEES over the states, and
// the mean NIS over the measurements.
#include <Eigen/Dense>
#include <cstdio>
#include <random>

#include "hard_kf.hpp"

using namespace hard_kf_model;
constexpr int n = Model::kStates, m = Model::kMeasurements;
using State = Eigen::Matrix<double, n, 1>;
using Square = Eigen::Matrix<double, n, n, Eigen::RowMajor>;

struct JosephModel : Model {
  using Form = kalmanac::JosephForm;
};

template <class Chosen, class T>
class Entrant {
 public:
  void step(const double* y, const State& truth, bool scored) {
    T row[m];
    std::copy_n(y, m, row);
    if (filter_.step(row) != kalmanac::Status::ok) {
      ++failures_;
    } else if (scored) {
      score(truth);
    }
  }

  void print(const char* name) const {
    std::printf("%s,%ld,%g,%g,%g\n", name, failures_, least_, nees_ / n / count_,
                nis_ / m / count_);
  }

 private:
  // In double from the filter's own factors, since P itself cannot be held in float.
  void score(const State& truth) {
    using Columns = Eigen::Map<const Eigen::Matrix<T, n, n + 1>>;
    const Eigen::Matrix<double, n, n + 1> held = Columns(filter_.factors()).template cast<double>();
    Square P = held.leftCols<n>().selfadjointView<Eigen::Lower>();
    if (Chosen::Form::kFactored)
      P = held.leftCols<n>() * held.col(n).asDiagonal() * held.leftCols<n>().transpose();
    const Eigen::LDLT<Square> factored(P);
    const State error =
        Eigen::Map<const Eigen::Matrix<T, n, 1>>(filter_.mean()).template cast<double>() - truth;
    least_ = std::min(least_, factored.vectorD().minCoeff());
    nees_ += error.dot(factored.solve(error));
    nis_ += static_cast<double>(filter_.nis());
    ++count_;
  }

  kalmanac::embedded::Filter<Chosen, T> filter_;
  long failures_ = 0;
  double least_ = 1, nees_ = 0, nis_ = 0, count_ = 0;
};

int main(int, char** arguments) {
  std::mt19937_64 generator;
  std::normal_distribution<double> normal;
  const auto draw = [&] { return normal(generator); };
  const Square F(k_F), noise = Square(k_Q).llt().matrixL();
  const Eigen::Matrix<double, m, n, Eigen::RowMajor> H(k_H);
  State x = Square(k_P0).llt().matrixL() * State::NullaryExpr(draw).eval();
  Entrant<Model, double> reference;
  Entrant<Model, float> ud;
  Entrant<JosephModel, float> joseph;
  for (long k = 0, steps = std::atol(arguments[1]); k < steps; ++k) {
    Eigen::Matrix<double, m, 1> y = H * x;
    for (int j = 0; j < m; ++j) y[j] += std::sqrt(k_R[j * m + j]) * draw();
    const bool scored = k % 100 == 99;
    reference.step(y.data(), x, scored);
    ud.step(y.data(), x, scored);
    joseph.step(y.data(), x, scored);
    x = F * x + noise * State::NullaryExpr(draw).eval();
  }
  reference.print("UD in double");
  ud.print("UD in float");
  joseph.print("Joseph in float");
}
