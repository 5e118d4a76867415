// The joint alphabet, as in alphabet.py: independent factors of one or two real dimensions, in two halves.
#pragma once

#include <utility>

#include "constants.h"
#include "matrix.h"

// A library estimates either the mutual information or the bit-wise (BICM) rate, which bicm.py derives.
constexpr bool kBitwise = JAXWF_BITWISE;

// The limits that follow from a floating-point type. A kernel may compute in a wider type than the caller's.
struct Precision {
  double epsilon, tiny;
  double max_peak_snr;           // of the factored kernel
  const double* squared_radius;  // of the tree search's sphere, by the number of dimensions
};

// The points of a factor at which one of its bits has one value.
struct Subset {
  double probability;
  double drop[2][2];  // the factor's covariance minus its covariance given the subset
};

// A constellation in one or two real dimensions.
struct Factor {
  int size, width, first;   // points, dimensions, and the place of its first dimension in x
  Matrix points;            // size by width
  Buffer<double> edges;     // the distribution function
  Buffer<double> log_odds;  // log p - log max p
  bool equiprobable = true;
  double step = 0;  // the spacing, if the points are evenly spaced and rising, as in a PAM; otherwise zero
  double least_squared_distance = INFINITY;
  int bits = 0, first_bit = 0;  // bits per label, and the place of the first among all factors' bits
  Buffer<double> labels;        // as whole numbers
  Buffer<Subset> subsets;       // two for each bit
  bool is_gray = true;          // whether point q has the label q XOR q / 2

  bool bit(int point, int which) const { return int(labels[point]) >> which & 1; }
};

// Every combination of some factors' points; the first factor varies slowest.
struct Half {
  int first = 0;
  Matrix points{1, 0};
  Buffer<double> log_prior = Buffer<double>(1);
  Matrix labels{1, 0};  // a column for each bit

  JAXWF_COLD void extend(const Factor& factor, double log_likeliest) {
    const Half before = *this;
    points = Matrix(before.points.rows * factor.size, before.points.columns + factor.width);
    log_prior = Buffer<double>(points.rows);
    labels = Matrix(points.rows, before.labels.columns + factor.bits);
    for (int m = 0; m < points.rows; ++m) {
      const int old = m / factor.size, own = m % factor.size, split = before.points.columns;
      for (int d = 0; d < points.columns; ++d)
        points(m, d) = d < split ? before.points(old, d) : factor.points(own, d - split);
      log_prior[m] = before.log_prior[old] + factor.log_odds[own] + log_likeliest;
      for (int i = 0, known = before.labels.columns; i < labels.columns; ++i)
        labels(m, i) = i < known ? before.labels(old, i) : factor.bit(own, i - known);
    }
  }
};

struct Alphabet {
  int size = 0, count = 0;  // dimensions and factors
  Factor factors[kMaxFactors];
  Half halves[2];
  Matrix covariance_root;               // symmetric
  double extreme[kMaxDimensions] = {};  // the largest |x| in each dimension
  double entropy = 0, log_likeliest = 0;
  int bits = 0;
  double redundancy = 0;  // Σ H(bᵢ) - H(x)

  JAXWF_COLD explicit Alphabet(int dimensions) : covariance_root(dimensions, dimensions) {}

  // Appends a factor to a half. All factors of the first half must be added before those of the second.
  template <class T>
  JAXWF_COLD void add(int half, int points, int width, int label_bits, const T* values,
                      const T* probabilities, const T* labels, double epsilon) {
    Factor& factor = factors[count++];
    factor.size = points, factor.width = width, factor.first = size;
    factor.points = Matrix(points, width);
    factor.edges = factor.log_odds = Buffer<double>(points);
    double likeliest = 0, covariance[2][2] = {};
    for (int q = 0; q < points; ++q) likeliest = fmax(likeliest, probabilities[q]);
    T below = 0;
    for (int q = 0; q < points; ++q) {
      const double p = probabilities[q];
      factor.edges[q] = below += probabilities[q];
      factor.log_odds[q] = log(p / likeliest);
      factor.equiprobable &= p == likeliest;
      entropy -= p * log(p);
      for (int i = 0; i < width; ++i) {
        factor.points(q, i) = values[q * width + i];
        extreme[size + i] = fmax(extreme[size + i], fabs(factor.points(q, i)));
        for (int j = 0; j < width; ++j) covariance[i][j] += p * values[q * width + i] * values[q * width + j];
      }
    }
    measure_spacing(factor, epsilon * extreme[size]);
    if constexpr (kBitwise) add_labels(factor, label_bits, labels, probabilities, covariance, epsilon);
    // By Cayley-Hamilton, √C = (C + s I) / √(tr C + 2 s), where s = √det C. With one dimension, s is zero.
    const double s = sqrt(fmax(covariance[0][0] * covariance[1][1] - covariance[0][1] * covariance[0][1], 0));
    for (int i = 0; i < width; ++i)
      for (int j = 0; j < width; ++j)
        covariance_root(size + i, size + j) =
            (covariance[i][j] + (i == j) * s) / sqrt(covariance[0][0] + covariance[1][1] + 2 * s);
    log_likeliest += log(likeliest);
    halves[half].extend(factor, log(likeliest));
    size += width;
    if (half == 0) halves[1].first = size;
  }

 private:
  template <class T>
  JAXWF_COLD void add_labels(Factor& factor, int count, const T* labels, const T* probabilities,
                             const double covariance[2][2], double epsilon) {
    factor.bits = count, factor.first_bit = std::exchange(bits, bits + count);
    factor.labels = Buffer<double>(factor.size), factor.subsets = Buffer<Subset>(2 * count);
    double excess = 0;
    for (int q = 0; q < factor.size; ++q) {
      factor.labels[q] = labels[q];
      factor.is_gray &= labels[q] == (q ^ q >> 1);
      excess += probabilities[q] * log(double(probabilities[q]));
    }
    for (int side = 0; side < 2 * count; ++side) {
      double mass = 0, first[2] = {}, second[2][2] = {};
      for (int q = 0; q < factor.size; ++q) {
        const double p = factor.bit(q, side / 2) == side % 2 ? probabilities[q] : 0;
        mass += p;
        for (int i = 0; i < factor.width; ++i) {
          first[i] += p * factor.points(q, i);
          for (int j = 0; j < factor.width; ++j)
            second[i][j] += p * factor.points(q, i) * factor.points(q, j);
        }
      }
      if (mass == 0) continue;
      excess -= mass * log(mass);
      Subset& subset = factor.subsets[side];
      subset.probability = mass;
      for (int i = 0; i < factor.width; ++i)
        for (int j = 0; j < factor.width; ++j)
          subset.drop[i][j] = covariance[i][j] - (second[i][j] - first[i] * first[j] / mass) / mass;
    }
    if (!(excess < kLeastRedundancy * epsilon)) redundancy += excess;
  }

  JAXWF_OUTLINE static void measure_spacing(Factor& factor, double rounding) {
    const Matrix& x = factor.points;
    const double step = (x(factor.size - 1, 0) - x(0, 0)) / (factor.size - 1);
    bool is_grid = factor.width == 1 && step > 0;
    for (int q = 0; q < factor.size; ++q) {
      is_grid &= fabs(x(0, 0) + q * step - x(q, 0)) <= 4 * rounding;  // of scaling, centring and this sum
      for (int other = 0; other < q; ++other) {
        double squared = 0;
        for (int i = 0; i < factor.width; ++i) squared += (x(q, i) - x(other, i)) * (x(q, i) - x(other, i));
        if (squared < factor.least_squared_distance) factor.least_squared_distance = squared;
      }
    }
    factor.step = is_grid ? step : 0;
  }
};
