// The moments of a mass m over a grid of whole numbers q, built up by additions as in Horner's rule.
#pragma once

#include "simd.h"

// Σ m and Σ m qᵢ over a grid of `kDimensions`, and Σ m qᵢ qⱼ if `kSecond`. The last dimension is the
// outermost.
template <class V, int kDimensions, bool kSecond>
struct IndexSums {
  static constexpr int kRoom = kDimensions ? kDimensions : 1, kLast = kDimensions - 1;
  using Slice = IndexSums<V, kLast, kSecond>;

  V mass, first[kRoom];
  V products[kSecond ? kRoom : 1][kRoom];  // Σ m qᵢ qⱼ for j < i, and Σ m qᵢ (qᵢ - 1) / 2 on the diagonal

  // The sums start at -0, because a compiler may leave out an addition of -0, but not one of +0.
  JAXWF_INLINE explicit IndexSums(V total = -V{}) : mass(total) {
    JAXWF_UNROLL
    for (int i = 0; i < kDimensions; ++i) {
      first[i] = -V{};
      JAXWF_UNROLL
      for (int j = 0; j <= i && kSecond; ++j) products[i][j] = -V{};
    }
  }

  // `u` times `slice`, at the index 0. Adding +0 makes each product a finished multiply-add. The compiler
  // would otherwise repeat the multiplication inside each later addition, which the adders could then not
  // take.
  JAXWF_INLINE IndexSums(V u, const Slice& slice) : IndexSums(u * slice.mass + V{}) {
    JAXWF_UNROLL
    for (int i = 0; i < kLast; ++i) {
      first[i] = u * slice.first[i] + V{};
      JAXWF_UNROLL
      for (int j = 0; j <= i && kSecond; ++j) products[i][j] = u * slice.products[i][j];
    }
  }

  // Copying the members one by one lets the compiler keep the source in registers.
  JAXWF_INLINE void operator=(const IndexSums& other) {
    mass = other.mass;
    JAXWF_UNROLL
    for (int i = 0; i < kDimensions; ++i) {
      first[i] = other.first[i];
      JAXWF_UNROLL
      for (int j = 0; j <= i && kSecond; ++j) products[i][j] = other.products[i][j];
    }
  }
  IndexSums(const IndexSums&) = default;

  // Raises the last index of all the mass so far by one, and puts `u` times `slice` at the index 0.
  JAXWF_INLINE void prepend(V u, const Slice& slice) {
    JAXWF_UNROLL
    for (int j = 0; j <= kLast && kSecond; ++j) products[kLast][j] += first[j];
    first[kLast] += mass;
    mass += u * slice.mass;
    JAXWF_UNROLL
    for (int i = 0; i < kLast; ++i) {
      first[i] += u * slice.first[i];
      JAXWF_UNROLL
      for (int j = 0; j <= i && kSecond; ++j) products[i][j] += u * slice.products[i][j];
    }
  }

  // Σ m qᵢ qⱼ, for j ≤ i.
  JAXWF_INLINE V second(int i, int j) const {
    return i == j ? 2 * products[i][i] + first[i] : products[i][j];
  }
};

// The sums over a plane on which the mass is a product of one factor for each dimension.
template <class V, bool kSecond>
JAXWF_INLINE IndexSums<V, 2, kSecond> independent(const IndexSums<V, 1, kSecond>& a,
                                                  const IndexSums<V, 1, kSecond>& b) {
  IndexSums<V, 2, kSecond> both(a.mass * b.mass);
  both.first[0] = a.first[0] * b.mass, both.first[1] = a.mass * b.first[0];
  if constexpr (kSecond) {
    both.products[0][0] = a.products[0][0] * b.mass, both.products[1][1] = a.mass * b.products[0][0];
    both.products[1][0] = a.first[0] * b.first[0];
  }
  return both;
}
