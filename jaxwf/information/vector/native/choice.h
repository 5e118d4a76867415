// Which kernel should sum over all hypotheses of a channel, and how long it would take.
#pragma once

#include "factored.h"
#include "nesting.h"

// Times are per vector of samples, and in steps of the tree search. These numbers are empirical, and the
// choice of kernel changes only the speed. In factored.h, each pair (a, b) costs three multiply-adds.
constexpr double kStepsForAPair = 1. / 16;
// Each point of either half costs an exponential and its moments.
constexpr double kStepsForAPoint = 0.6;
// In grid.h, each entry of the table C costs a multiply-add and two additions.
constexpr double kStepsForAnEntry = 1. / 24;
// Each plane is then added to the moments of the outer dimensions.
constexpr double kStepsForAPlane = 0.45;
// The four likelihoods and the final normalisation cost about the same for any alphabet.
constexpr double kStepsForAGrid = 3;

struct Choice {
  enum { kNone, kFactored, kGrid } kernel = kNone;  // none if neither is accurate
  double steps = INFINITY;
  Scaling scaling;         // for grid.h
  double log_largest = 0;  // for factored.h

  JAXWF_OUTLINE Choice(const Alphabet& alphabet, const Plan& plan, const Matrix& gram, const Nesting& nesting,
                       const Precision& arithmetic) {
    if (!(plan.peak_snr <= arithmetic.max_peak_snr)) return;
    const double range = exponent_range(alphabet, arithmetic);
    const double a = alphabet.halves[0].points.rows, b = alphabet.halves[1].points.rows;
    if (nesting.is_possible) scaling = Scaling(nesting, range, arithmetic);
    if (scaling.fits) {
      const auto size = [&](int depth) { return alphabet.factors[nesting.order[depth]].size; };
      const int planes = size(0) * size(1), entries = (nesting.is_orthogonal ? 2 : size(2)) * size(3);
      kernel = kGrid, steps = kStepsForAGrid + planes * (kStepsForAPlane + kStepsForAnEntry * entries);
    } else if (const double coupling = largest_coupling(alphabet, gram);
               can_factor(coupling, range, arithmetic)) {
      kernel = kFactored, log_largest = (range - coupling) / 2;
      steps = kStepsForAPair * a * b + kStepsForAPoint * (a + b);
    }
  }
};
