// The sums over each bit's posterior, which the bit-wise (BICM) rate needs. kernels/bitwise.py is the twin.
#pragma once

#include "posterior.h"

// Weighted sums over samples and bits of H(bᵢ | y), and of Γ's terms c cᵀ / (p₀ p₁).
template <class T>
class BitSums {
  using V = Vector<T>;

 public:
  JAXWF_COLD explicit BitSums(int size) : size_(size), gamma_(size * size) {}

  // Adds one bit of a block of samples. Its values have the posterior probabilities p₀ and p₁, and its
  // covariance with x is c, which has a row for each dimension.
  JAXWF_OUTLINE void add(const Samples<T>& samples, const Row<T>& p0, const Row<T>& p1, const Row<T>* c) {
    constexpr T tiny = std::numeric_limits<T>::min(), epsilon = std::numeric_limits<T>::epsilon();
    const Row<T>& weight = samples.weight;
    Row<T> scale = {};
    V entropy{};
    for (int v = 0; v < samples.vectors; ++v) {
      entropy += weight[v] * (p0[v] * logarithm(p0[v] + tiny) + p1[v] * logarithm(p1[v] + tiny));
      scale[v] = weight[v] / greater(p0[v] * p1[v], splat(epsilon * epsilon));
    }
    entropy_ -= entropy;
    for (int i = 0; i < size_; ++i) {
      Row<T> scaled;
      JAXWF_EACH_VECTOR(v) scaled[v] = scale[v] * c[i][v];
      for (int j = 0; j <= i; ++j) {
        V sum = gamma_[i * size_ + j];
        JAXWF_EACH_VECTOR(v) sum += scaled[v] * c[j][v];
        gamma_[i * size_ + j] = sum;
      }
    }
  }

  void empty_into(Posterior& posterior) {
    posterior.bit_entropy += drained(entropy_);
    for (int i = 0; i < size_; ++i)
      for (int j = 0; j <= i; ++j) posterior.covariance(i, j) += drained(gamma_[i * size_ + j]);
  }

 private:
  V entropy_{};
  int size_;
  Buffer<V> gamma_;
};

// Each lane's label, given the index of its point.
template <class V>
JAXWF_INLINE auto labels_of(const Factor& factor, V index) {
  using F = Format<Scalar<V>>;
  const auto whole = [](V x) {
    return (typename F::Bits)(x + F::rounder) ^ (typename F::Bits)splat(F::rounder);
  };
  return factor.is_gray ? whole(index) ^ whole(index) >> 1 : whole(gathered(factor.labels.data(), index));
}
