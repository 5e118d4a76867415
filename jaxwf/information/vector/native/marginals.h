// The sums that the kernel of grid.h finds, and how the terms of the bit-wise (BICM) rate follow from them.
// Below, m is the mass of a hypothesis, and qᵢ the index of its point in dimension i.
#pragma once

#include "bits.h"
#include "nesting.h"

// Σ m, Σ m qᵢ, and Σ m qᵢ qⱼ for j ≤ i, over all hypotheses.
template <class T>
struct GridMoments {
  Row<T> mass, first[kGridDimensions], second[kGridDimensions][kGridDimensions];
};

// For each point of one dimension, Σ m and Σ m qᵢ over the hypotheses that contain the point.
template <class T>
class Marginals {
  using V = Vector<T>;
  static constexpr int kMass = kGridDimensions;  // the column of Σ m, which follows those of Σ m qᵢ
  using Columns = Row<T>[kMass + 1];

 public:
  JAXWF_COLD void reset(const Factor& factor) {
    own_ = factor.first, size_ = factor.size;
    sums_.reset(size_), subsets_.reset(2 * factor.bits);
    for (int bit = 0; bit < factor.bits; ++bit)
      for (int q = 0; q < size_; ++q) subsets_[2 * bit + factor.bit(q, bit)] |= 1u << q;
  }

  // Sets vector `v` of point `q` to `u` times `sums`, which run over the three `others` of the dimensions.
  template <class Sums>
  JAXWF_INLINE void set(int q, int v, V u, const Sums& sums, const int (&others)[3]) {
    const V mass = sums_[q][kMass][v] = u * sums.mass;
    sums_[q][own_][v] = mass * T(q);
    JAXWF_UNROLL
    for (int i = 0; i < 3; ++i) sums_[q][others[i]][v] = u * sums.first[i];
  }

  // Fills in the mass, and this dimension's first moment and row of second moments.
  void find_moments(GridMoments<T>& moments) const {
    sum_over(~0u >> (32 - size_), kMass, moments.mass);
    sum_over(~0u >> (32 - size_), own_, moments.first[own_]);
    for (int i = 0; i <= own_; ++i) {
      Row<T> second = {};
      for (int q = 1; q < size_; ++q) {
        JAXWF_EACH_VECTOR(v) second[v] += T(q) * sums_[q][i][v];
      }
      JAXWF_EACH_VECTOR(v) moments.second[own_][i][v] = second[v];
    }
  }

  // Adds the terms of this dimension's bits. As in kernels/bitwise.py, c = p₀ s₁ - p₁ s₀. `normaliser` is
  // 1 / Σ m, and `steps` turn the indices into x.
  void add_bits(const Samples<T>& samples, const Row<T>& normaliser, const T* steps, BitSums<T>& bits) const {
    for (const uint32_t* subset = subsets_.begin(); subset < subsets_.end(); subset += 2) {
      Row<T> p0, p1, s0, s1, c[kGridDimensions];
      sum_over(subset[0], kMass, p0), sum_over(subset[1], kMass, p1);
      JAXWF_EACH_VECTOR(v) p0[v] *= normaliser[v], p1[v] *= normaliser[v];
      for (int i = 0; i < kGridDimensions; ++i) {
        sum_over(subset[0], i, s0), sum_over(subset[1], i, s1);
        JAXWF_EACH_VECTOR(v) c[i][v] = (p0[v] * s1[v] - p1[v] * s0[v]) * normaliser[v] * steps[i];
      }
      bits.add(samples, p0, p1, c);
    }
  }

 private:
  // Sums a column over the points whose bits are set in `points`.
  JAXWF_INLINE void sum_over(uint32_t points, int column, Row<T>& result) const {
    Row<T> sum = {};
    for (; points; points &= points - 1) {
      JAXWF_EACH_VECTOR(v) sum[v] += sums_[__builtin_ctz(points)][column][v];
    }
    JAXWF_EACH_VECTOR(v) result[v] = sum[v];
  }

  Buffer<Columns> sums_;
  Buffer<uint32_t> subsets_;  // for each value of each bit, the set of the points that have it
  int own_ = 0, size_ = 0;    // this dimension, and its number of points
};
