// One dimension of the kernel of grid.h: the likelihoods u(x) = exp(z x - A x² / 2) of a PAM's points, from
// one exponential per sample.
//
// Number the points q = 0, 1, …. In binary digits, log u is θ q + bias(q) and a constant, where θ is z times
// the step, and bias is the quadratic term. The powers of 2^θ would overflow, so θ is split into a whole
// number n and a rest r, with |r| ≤ ½. Likewise 2^bias is split into a mantissa and an exponent. Then
//
//     u(q) ∝ (2^r)^q mantissa(q) × 2^(n q + exponent(q)).
//
// The first part is a running product that stays near 1, and the second is only a bit pattern.
#pragma once

#include "nesting.h"

template <class T>
class Axis {
  using V = Vector<T>;

 public:
  int size;
  T step;
  V likelihood[kBlock][kMostGridPoints];  // u, for each vector of samples

  // The point x that has this index.
  V point(V index) const { return step * (index + lowest_); }

  // Prepares for a channel in which A is `gain`. Each sample's u will be scaled to a peak of about 2^peak.
  JAXWF_OUTLINE void prepare(const Factor& factor, double gain, double peak) {
    size = factor.size, step = factor.step, lowest_ = factor.points(0, 0) / factor.step, peak_ = peak;
    for (int k = 0; k * kLanes<T> < size; ++k) {
      const V x = point(lane_numbers<T>() + T(k * kLanes<T>));
      bias_[k] = T(-gain / 2 / kLn2) * x * x, exponent_[k] = rounded(bias_[k]);
      mantissa_[k] = exponential_near_zero((bias_[k] - exponent_[k]) * T(kLn2));
    }
  }

  // Finds u for the matched filter's output z, and adds the logarithm of what u was divided by to
  // `log_scale`.
  JAXWF_INLINE void find_likelihoods(const Row<T>& z, Row<T>& log_scale) {
    Row<T> theta, whole, ratio, largest, power, shift;
    JAXWF_EACH_VECTOR(v) {
      theta[v] = z[v] * (step * T(1 / kLn2)), whole[v] = rounded(theta[v]);
      ratio[v] = exponential_near_zero((theta[v] - whole[v]) * T(kLn2));
      largest[v] = splat(numbers(bias_)[0]);
    }
    T index = 1;
    for (int q = 1; q < size; ++q, ++index) {
      JAXWF_EACH_VECTOR(v) largest[v] = greater(theta[v] * index + numbers(bias_)[q], largest[v]);
    }
    JAXWF_EACH_VECTOR(v) {
      power[v] = splat(T(1)), shift[v] = peak_ - rounded(largest[v]);
      log_scale[v] += (theta[v] * lowest_ - shift[v]) * T(kLn2);
    }
    for (int q = 0; q < size; ++q) {
      const T mantissa = numbers(mantissa_)[q], exponent = numbers(exponent_)[q];
      JAXWF_EACH_VECTOR(v) {
        likelihood[v][q] = power[v] * mantissa * power_of_two(shift[v] + exponent);
        power[v] *= ratio[v], shift[v] += whole[v];
      }
    }
  }

 private:
  static constexpr int kVectors = kMostGridPoints / kLanes<T>;
  V bias_[kVectors], mantissa_[kVectors], exponent_[kVectors];  // here a lane is a point
  T lowest_, peak_;                                             // the lowest point is counted in steps
};
