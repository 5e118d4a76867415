// Whether the kernel of grid.h can serve a channel, in which order it nests its sums, and how it scales their
// terms to fit a floating-point type. The notation is that of grid.h.
#pragma once

#include <float.h>

#include <initializer_list>

#include "alphabet.h"

constexpr int kGridDimensions = 4;
// The running product in axis.h takes up half a binary digit of the exponents' range for each point of a PAM.
// Larger PAMs would leave too little of float32's range.
constexpr int kMostGridPoints = 32;
// The innermost sum is unrolled for each power of two up to these sizes, which covers streams of 256-QAM and
// of 8-PAM. Every further size would lengthen the build.
constexpr int kMostInnerPoints = 8, kMostOrthogonalPoints = 16;

struct Nesting {
  bool is_possible = false;
  bool is_orthogonal = false;  // whether the outer pair of dimensions is at a right angle, and the inner too
  int order[kGridDimensions] = {1, 0, 2, 3};  // the dimensions, from the outermost sum to the innermost
  int most_points = 0;                        // in any dimension
  double lowest = 0, highest = 0;             // of log C
  double pull[kGridDimensions] = {};          // the largest sum of those terms of log C that contain xᵢ

  JAXWF_OUTLINE Nesting(const Alphabet& alphabet, const Matrix& gram, double peak_snr) {
    if (alphabet.count != kGridDimensions) return;
    const Factor* factors = alphabet.factors;
    double term[kGridDimensions][kGridDimensions];  // Aᵢⱼ xᵢ xⱼ at the highest points
    for (int i = 0; i < kGridDimensions; ++i) {
      if (!factors[i].step || !factors[i].equiprobable || factors[i].size > kMostGridPoints) return;
      if (factors[i].size > most_points) most_points = factors[i].size;
      for (int j = 0; j < kGridDimensions; ++j) {
        term[i][j] = gram(i, j) * alphabet.extreme[i] * alphabet.extreme[j];
        if (i != j) pull[i] += fabs(term[i][j]);
      }
    }
    // alphabet.py deals the real parts of two QAM streams into the first half, and the imaginary parts into
    // the second. A term counts as zero only if it is as small as the rounding error of the others.
    is_orthogonal = true;
    for (int i : {0, 1})
      is_orthogonal &=
          factors[i].size == factors[i + 2].size && fabs(term[i][i + 2]) <= DBL_EPSILON * peak_snr;
    if (is_orthogonal) {
      // The larger stream comes first, and goes inside.
      order[0] = 1, order[1] = 3, order[2] = 0, order[3] = 2;
      // The inner pair's two sums are scaled alike, and so must have the same peak.
      for (int i : {0, 1}) pull[i] = pull[i + 2] = fmax(pull[i], pull[i + 2]);
    }
    // A second pass takes the dimensions in reverse, so either end may be innermost.
    is_possible = can_unroll(factors[order[0]].size) && can_unroll(factors[order[3]].size);
    // log C is linear in each xᵢ and even in x, so its extremes are among the corners with x₃ > 0.
    for (double x0 : {-1, 1})
      for (double x1 : {-1, 1})
        for (double x2 : {-1, 1}) {
          const double log_c = -x0 * (x1 * term[0][1] + x2 * term[0][2] + term[0][3]) -
                               x1 * (x2 * term[1][2] + term[1][3]) - x2 * term[2][3];
          lowest = log_c < lowest ? log_c : lowest, highest = log_c > highest ? log_c : highest;
        }
  }

 private:
  bool can_unroll(int size) const {
    return !(size & (size - 1)) && size <= (is_orthogonal ? kMostOrthogonalPoints : kMostInnerPoints);
  }
};

// Each uᵢ is scaled to a peak of 2^peak[i], and C is multiplied by 2^coupling. Call a hypothesis *relevant*
// if its mass is at least ε times the largest. Nothing may overflow, and no part of a relevant term may
// underflow.
//
// - Moving xᵢ to the peak of uᵢ changes log C by at most 2 pull[i], and raises a relevant mass by at most
//   1 / ε. So a relevant uᵢ is at least ε exp(-2 pull[i]) times its peak. This sets the peak.
// - The largest mass is at least that of the hypothesis at all four peaks. So a relevant product of C and any
//   of the u is at least ε exp(lowest) 2^coupling. This bounds `coupling` from below.
// - No product exceeds exp(highest) 2^coupling times all the peaks. This bounds `coupling` from above.
//
// Within these bounds the scales stay as near to 1 as they can, where the exponentials are most accurate.
struct Scaling {
  bool fits = false;
  double peak[kGridDimensions] = {}, coupling = 0;

  Scaling() = default;
  // `range` is the `exponent_range` of the arithmetic.
  Scaling(const Nesting& nesting, double range, const Precision& arithmetic) {
    // Leave room for the running product of axis.h, and for the weights of up to Q² in the second moments.
    const double spare = fmax(nesting.most_points / 2 + 1, 2 * log2(nesting.most_points));
    const double top = range / kLn2 - spare, bottom = -top - log2(arithmetic.epsilon);
    double peaks = 0;
    for (int d = 0; d < kGridDimensions; ++d) {
      const double needed = bottom + 2 * nesting.pull[d] / kLn2;
      peaks += peak[d] = needed > 0 ? ceil(needed) : 0;
    }
    const double least = bottom - nesting.lowest / kLn2, most = top - peaks - nesting.highest / kLn2;
    fits = least <= most, coupling = clamped(0, least, most);
  }
};
