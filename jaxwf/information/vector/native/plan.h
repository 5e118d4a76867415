// A channel's variance reduction, and the floor on its standard error. plan.py is the twin, and gives the
// reasons for the formulas.
#pragma once

#include "alphabet.h"

struct Plan {
  Matrix root;      // R of G = Q R
  Matrix whitener;  // rows that take y to uncorrelated components of unit variance
  Matrix gaussian_mmse;
  double quadratic_control[kMaxDimensions];
  double gaussian_nats = 0;  // found only if `is_final`
  double peak_snr = 0;
  double noise_deviation, log_widening;  // σ and log σ^D
  double output_share, surprisal_share, stderr_floor;
  // Whether nothing is to be sampled. The Gaussian values are then the answer: either the SNR is low, or the
  // channel or the alphabet is not finite, and the values are NaN.
  bool is_final;

  JAXWF_OUTLINE Plan(Matrix channel, const Alphabet& alphabet, const Precision& precision, double count) {
    const int size = alphabet.size;
    // `zero` becomes NaN if any input is not finite, or if the length of a column could overflow.
    double zero = 0 * alphabet.entropy;
    for (double entry : channel.entries) zero += 0 * (entry * channel.rows);
    for (double entry : alphabet.covariance_root.entries) zero += 0 * entry;
    triangularise(channel, size);
    root = Matrix(size, size);
    for (int i = 0; i < size; ++i)
      for (int j = i; j < size; ++j) root(i, j) = channel(i, j);
    double mode_snr[kMaxDimensions], mode_mmse[kMaxDimensions];
    model_as_gaussian(alphabet, mode_snr, mode_mmse);

    // For each dimension, the squared received distance of an error to the nearest point: `lower_bound` if
    // errors in the earlier dimensions cancel all that they can, and `single` if no other dimension errs.
    double lower_bound[kMaxDimensions], single[kMaxDimensions], least = INFINITY;
    for (int f = 0; f < alphabet.count; ++f) {
      const Factor& factor = alphabet.factors[f];
      for (int j = factor.first; j < factor.first + factor.width; ++j) {
        double gain = 0;
        for (int i = 0; i <= j; ++i) gain += root(i, j) * root(i, j);
        lower_bound[j] = factor.least_squared_distance * root(j, j) * root(j, j);
        single[j] = factor.least_squared_distance * gain;
        least = fmin(least, lower_bound[j]);
        peak_snr += gain * alphabet.extreme[j] * alphabet.extreme[j];
      }
    }
    const double variance = clamped(1 + (least - kRareErrors) / 4 / size, 1, kMaxNoiseVariance);
    noise_deviation = sqrt(variance), log_widening = size * log(noise_deviation);
    weigh_controls(least, mode_mmse, size);

    double missed = 0;
    const double one_sample = exp(log_widening - least / 8 * (1 - 1 / variance)) / count;
    for (int j = 0; j < size; ++j)
      if (single[j] > kMissableErrors) missed = length(missed, fmin(exp(-lower_bound[j] / 8), one_sample));
    const bool low_snr = peak_snr * peak_snr * peak_snr < precision.epsilon;
    for (int k = 0; k < size && low_snr; ++k) gaussian_nats += log1p(mode_snr[k]) / 2;
    stderr_floor =
        missed / 2 + (low_snr ? peak_snr * peak_snr * peak_snr / 12 : kRounding * precision.epsilon);
    if constexpr (kBitwise) {
      stderr_floor *= kBitwiseFloor;
      if (low_snr) take_bitwise_series(alphabet);
    }
    is_final = low_snr || zero != 0;
    gaussian_nats += zero, stderr_floor += zero;
    for (double& entry : gaussian_mmse.entries) entry += zero;
  }

 private:
  // With R √C = U Σ Vᵀ, the Gaussian MMSE matrix is √C (I - V Σ² (I + Σ²)⁻¹ Vᵀ) √C.
  void model_as_gaussian(const Alphabet& alphabet, double* mode_snr, double* mode_mmse) {
    const int size = alphabet.size;
    Matrix modes = beside_identity(root * alphabet.covariance_root);
    orthogonalise_rows(modes, size);  // (Σ Vᵀ, Uᵀ)
    Matrix unexplained(size, size);
    whitener = Matrix(size, size);
    for (int k = 0; k < size; ++k) {
      double snr = 0;
      for (int j = 0; j < size; ++j) snr += modes(k, j) * modes(k, j);
      mode_snr[k] = snr, mode_mmse[k] = 1 / (1 + snr);
      unexplained(k, k) += 1;
      for (int i = 0; i < size; ++i) {
        whitener(k, i) = modes(k, size + i) * sqrt(mode_mmse[k]);
        for (int j = 0; j < size; ++j) unexplained(i, j) -= modes(k, i) * mode_mmse[k] * modes(k, j);
      }
    }
    gaussian_mmse = alphabet.covariance_root * unexplained * alphabet.covariance_root;
  }

  // `low_snr_series` of bicm.py: Γ = Σᵢ (Δ - Δ A C - C A Δ + Δ A Δ), and the rate by the trapezoid rule.
  JAXWF_COLD void take_bitwise_series(const Alphabet& alphabet) {
    const Matrix gram = transposed(root) * root,
                 covariance = alphabet.covariance_root * alphabet.covariance_root;
    gaussian_mmse = Matrix(alphabet.size, alphabet.size);
    gaussian_nats = -alphabet.redundancy;
    for (int f = 0; f < alphabet.count; ++f) {
      const Factor& factor = alphabet.factors[f];
      for (const Subset& subset : factor.subsets) {
        Matrix drop(alphabet.size, alphabet.size);
        for (int i = 0; i < factor.width; ++i)
          for (int j = 0; j < factor.width; ++j) drop(factor.first + i, factor.first + j) = subset.drop[i][j];
        const Matrix cross = drop * gram * covariance, bend = drop * gram * drop;
        for (int i = 0; i < alphabet.size; ++i)
          for (int j = 0; j < alphabet.size; ++j) {
            const double change = bend(i, j) - cross(i, j) - cross(j, i);
            gaussian_mmse(i, j) += subset.probability * (drop(i, j) + change);
            gaussian_nats += subset.probability * (drop(i, j) + change / 2) * gram(i, j) / 2;
          }
      }
    }
  }

  // The weights of the control variates: `_control_coefficients` of plan.py.
  void weigh_controls(double least, const double* mode_mmse, int size) {
    double mean = 0;
    for (int k = 0; k < size; ++k) mean += mode_mmse[k] / size;
    const double strength = clamped((kRareErrors - least) / kControlFade, 0, 1);
    output_share = strength * (kLeastShare + kShareRise * mean);
    surprisal_share = strength;
    for (int k = 0; k < size; ++k) {
      const double decay = strength == 0 ? 0 : pow(mode_mmse[k] * mean, kControlDecay);
      quadratic_control[k] = output_share + strength * (1 - output_share) * (1 - mode_mmse[k]) * decay;
    }
  }
};
