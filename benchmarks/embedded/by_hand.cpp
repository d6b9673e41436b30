// The textbook filter in fixed-size Eigen. It is compiled apart, so that it has its own best flags.
#include <Eigen/Dense>

#include "ud_kf.hpp"

namespace {

class ByHand {
  template <int Rows, int Columns>
  using Matrix = Eigen::Matrix<double, Rows, Columns>;
  template <int Rows, int Columns>
  using Given = Eigen::Map<const Eigen::Matrix<double, Rows, Columns, Eigen::RowMajor>>;

 public:
  [[gnu::flatten]] void step(const double* y) {
    x = F * x;
    P = F * P * F.transpose() + Q;
    const Matrix<4, 2> PHt = P * H.transpose();
    const Matrix<4, 2> K = PHt * (H * PHt + R).inverse();
    x += K * (Eigen::Map<const Matrix<2, 1>>(y) - H * x);
    P = (Matrix<4, 4>::Identity() - K * H) * P;
  }

  const double* mean() const { return x.data(); }

 private:
  Matrix<4, 4> F = Given<4, 4>(ud_kf_model::k_F), Q = Given<4, 4>(ud_kf_model::k_Q),
               P = Matrix<4, 4>::Identity();
  Matrix<2, 4> H = Given<2, 4>(ud_kf_model::k_H);
  Matrix<2, 2> R = Given<2, 2>(ud_kf_model::k_R);
  Matrix<4, 1> x = Matrix<4, 1>::Zero();
};

ByHand filter;

}  // namespace

void step_by_hand(const double* y) { filter.step(y); }
const double* mean_by_hand() { return filter.mean(); }
