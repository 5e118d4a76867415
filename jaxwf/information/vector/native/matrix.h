// The small dense algebra that is done once for each channel, always in double precision.
#pragma once

#include <math.h>

#include "buffer.h"

inline double clamped(double x, double low, double high) { return x < low ? low : x > high ? high : x; }

// √(a² + b²). The library's hypot is several times slower, and needed only if the squares leave their range.
inline double length(double a, double b) {
  const double squared = a * a + b * b;
  return isnormal(squared) ? sqrt(squared) : hypot(a, b);
}

struct Matrix {
  int rows, columns;
  Buffer<double> entries;

  Matrix(int rows = 0, int columns = 0) : rows(rows), columns(columns), entries(size_t(rows) * columns) {}
  double& operator()(int i, int j) { return entries[size_t(i) * columns + j]; }
  double operator()(int i, int j) const { return entries[size_t(i) * columns + j]; }
};

JAXWF_OUTLINE inline Matrix transposed(const Matrix& a) {
  Matrix result(a.columns, a.rows);
  for (int i = 0; i < a.rows; ++i)
    for (int j = 0; j < a.columns; ++j) result(j, i) = a(i, j);
  return result;
}

JAXWF_OUTLINE inline Matrix operator*(const Matrix& a, const Matrix& b) {
  Matrix product(a.rows, b.columns);
  for (int i = 0; i < a.rows; ++i)
    for (int j = 0; j < b.columns; ++j) {
      double sum = 0;
      for (int k = 0; k < a.columns; ++k) sum += a(i, k) * b(k, j);
      product(i, j) = sum;
    }
  return product;
}

// The matrix (a, I). After row operations, its right half is the matrix that performs those operations.
JAXWF_OUTLINE inline Matrix beside_identity(const Matrix& a) {
  Matrix both(a.rows, a.columns + a.rows);
  for (int i = 0; i < a.rows; ++i) {
    for (int j = 0; j < a.columns; ++j) both(i, j) = a(i, j);
    both(i, a.columns + i) = 1;
  }
  return both;
}

// Rows i and k become (c i + s k) and (c k - s i).
inline void rotate_rows(Matrix& a, int i, int k, double c, double s) {
  for (int j = 0; j < a.columns; ++j) {
    const double upper = a(i, j), lower = a(k, j);
    a(i, j) = c * upper + s * lower;
    a(k, j) = c * lower - s * upper;
  }
}

// Givens' QR: make the first `size` columns upper triangular, with no negative number on the diagonal.
JAXWF_OUTLINE inline void triangularise(Matrix& a, int size) {
  for (int i = 0; i < size; ++i) {
    for (int k = i + 1; k < a.rows; ++k) {
      if (a(k, i) == 0) continue;
      const double radius = length(a(i, i), a(k, i));
      rotate_rows(a, i, k, a(i, i) / radius, a(k, i) / radius);
      a(k, i) = 0;
    }
    if (a(i, i) < 0)
      for (int j = i; j < a.columns; ++j) a(i, j) = -a(i, j);
  }
}

// Jacobi's SVD: rotate the rows until their first `size` entries are orthogonal. U Σ Vᵀ becomes Σ Vᵀ.
inline void orthogonalise_rows(Matrix& a, int size) {
  constexpr int most_sweeps = 30;   // convergence is quadratic, and takes about five
  constexpr double cosine = 1e-14;  // rows this close to a right angle are left alone
  bool rotated = true;
  for (int sweep = 0; rotated && sweep < most_sweeps; ++sweep) {
    rotated = false;
    // The pairs of one `partner` have no row in common, so the processor can overlap their rotations.
    for (int partner = 1; partner < 2 * size - 2; ++partner)
      for (int i = 0; i < size; ++i) {
        const int k = i ^ partner;
        if (k < i || k >= size) continue;
        double ii = 0, kk = 0, ik = 0;
        for (int j = 0; j < size; ++j)
          ii += a(i, j) * a(i, j), kk += a(k, j) * a(k, j), ik += a(i, j) * a(k, j);
        if (!(fabs(ik) > cosine * sqrt(ii) * sqrt(kk))) continue;
        const double cotangent = (ii - kk) / (2 * ik);  // of twice the angle
        const double tangent = copysign(1, cotangent) / (fabs(cotangent) + sqrt(1 + cotangent * cotangent));
        const double c = 1 / sqrt(1 + tangent * tangent);
        rotate_rows(a, i, k, c, c * tangent);
        rotated |= tangent != 0;
      }
  }
}
