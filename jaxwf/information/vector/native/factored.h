// The sum over all hypotheses as three matrix products. kernels/factored.py is the twin, and derives it:
//
//     p(x) exp(-|y - R x|² / 2) = exp(-|y|² / 2) × u(a) C(a, b) v(b).
#pragma once

#include "bits.h"
#include "product.h"

// A bound on |log C| = |aᵀ Raᵀ Rb b|, which is attained if `b` is made of PAMs.
inline double largest_coupling(const Alphabet& alphabet, const Matrix& gram) {
  const Matrix& a = alphabet.halves[0].points;
  double largest = 0;
  for (int m = 0; m < a.rows; ++m) {
    double sum = 0;
    for (int j = a.columns; j < alphabet.size; ++j) {
      double interference = 0;
      for (int i = 0; i < a.columns; ++i) interference += a(m, i) * gram(i, j);
      sum += fabs(interference) * alphabet.extreme[j];
    }
    if (sum > largest) largest = sum;
  }
  return largest;
}

// `_exponent_range` of kernels/factored.py.
inline double exponent_range(const Alphabet& alphabet, const Precision& precision) {
  return -log(precision.tiny * alphabet.halves[0].points.rows * alphabet.halves[1].points.rows);
}

// Whether the kernel loses nothing to underflow. `is_accurate` of kernels/factored.py derives the test.
inline bool can_factor(double coupling, double range, const Precision& arithmetic) {
  return 2.5 * coupling <= 1.5 * range + log(arithmetic.epsilon);
}

template <class T>
class Factored final : public Kernel<T> {
  using V = Vector<T>;
  static constexpr int kWidth = kLanes<T>;

  static int padded(int count, int multiple) { return (count + multiple - 1) / multiple * multiple; }
  static T* numbers(Buffer<V>& vectors) { return reinterpret_cast<T*>(vectors.data()); }

  // The arrays of one half. Its points are padded to whole tiles and vectors with zeros, which have no mass.
  struct Side {
    const Half& half;
    int count, dimensions, rows, vectors;
    Buffer<V> exponents;   // rows × (dimensions + 1) numbers: a, then bias(a)
    Buffer<V> features;    // a row of `vectors` for 1, and for each dimension of a
    Buffer<V> coupling;    // C, with a row for each point of this half
    Buffer<V> matched;     // za, then 1. This and the rest have rows of kBlock vectors
    Buffer<V> likelihood;  // u
    Buffer<V> marginal;    // u C v, summed over the other half
    Buffer<V> sums;        // of `marginal` times each feature
    int subsets;           // two for each bit, padded to whole tiles
    Buffer<V> members;     // for each feature, a row for each subset: the feature, or zero outside it

    JAXWF_COLD Side(const Half& half, const Half& other)
        : half(half),
          count(half.points.rows),
          dimensions(half.points.columns),
          rows(padded(count, kWidth > kTileRows ? kWidth : kTileRows)),
          vectors(rows / kWidth),
          exponents(vectors * (dimensions + 1)),
          features(padded(dimensions + 1, kTileRows) * vectors),
          coupling(rows * padded(other.points.rows, kWidth > kTileRows ? kWidth : kTileRows) / kWidth),
          matched((dimensions + 1) * kBlock),
          likelihood(rows * kBlock),
          marginal(rows * kBlock),
          sums(padded(dimensions + 1, kTileRows) * kBlock),
          subsets(padded(2 * half.labels.columns, kTileRows)),
          members((dimensions + 1) * subsets * vectors) {
      for (int m = 0; m < count; ++m) {
        numbers(features)[m] = 1;
        for (int d = 0; d < dimensions; ++d)
          numbers(features)[(1 + d) * rows + m] = numbers(exponents)[m * (dimensions + 1) + d] =
              half.points(m, d);
        for (int i = 0; i < half.labels.columns; ++i)
          for (int f = 0; f <= dimensions; ++f)
            numbers(members)[(f * subsets + 2 * i + int(half.labels(m, i))) * rows + m] =
                numbers(features)[f * rows + m];
      }
      for (int v = 0; v < kBlock; ++v) matched[dimensions * kBlock + v] = splat(T(1));
    }
    int tiled() const { return padded(count, kTileRows); }
  };

 public:
  JAXWF_COLD explicit Factored(const Alphabet& alphabet)
      : a_(alphabet.halves[0], alphabet.halves[1]),
        b_(alphabet.halves[1], alphabet.halves[0]),
        size_(alphabet.size),
        joint_(a_.rows * b_.vectors),
        by_sample_(kBlock * kWidth * b_.vectors),
        mean_products_(size_ * size_),
        bits_(size_),
        weighted_(kBitwise * (a_.rows + b_.rows) * kBlock),
        subset_sums_((a_.subsets + b_.subsets) * (size_ + 1) * kBlock) {}

  // Prepares for a new channel. Each half's likelihoods will be scaled to a peak of exp(log_largest).
  JAXWF_OUTLINE void prepare(const Matrix& root, const Matrix& gram, double log_largest) {
    root_ = root, gram_ = gram, log_largest_ = log_largest;
    tabulate(a_, b_);
    tabulate(b_, a_);
  }

  void add(const Samples<T>& samples) override {
    vectors_ = samples.vectors;
    Row<T> energy = {};  // |y|²
    for (int j = 0; j < size_; ++j) {
      Row<T> z = {};  // the matched filter, Rᵀ y
      add_combination<T>(z, &root_(0, j), size_, samples.received, j + 1);
      JAXWF_EACH_VECTOR(v) matched(j, v) = z[v], energy[v] += samples.received[j][v] * samples.received[j][v];
    }
    sum_block(samples, energy);
  }

  void empty_into(Posterior& posterior) override {
    Matrix second(size_, size_);  // Σ p(x | y) x xᵀ, over hypotheses and samples
    const double surprisal = sum_joint(second);
    // -log p(x | y) = log Z - zᵀ x - log p(x) + xᵀ RᵀR x / 2
    posterior.entropy += drained(entropy_) + surprisal;
    for (int i = 0; i < size_; ++i)
      for (int j = 0; j <= i; ++j) {
        posterior.entropy += gram_(i, j) * second(i, j) / (i == j ? 2 : 1);
        if (!kBitwise) posterior.covariance(i, j) += second(i, j) - drained(mean_products_[i * size_ + j]);
      }
    if (kBitwise) bits_.empty_into(posterior);
    posterior.surprisal += surprisal;
    posterior.log_evidence += drained(log_evidence_);
  }

 private:
  V& matched(int d, int v) {
    return d < a_.dimensions ? a_.matched[d * kBlock + v] : b_.matched[(d - a_.dimensions) * kBlock + v];
  }

  // bias(a) = log p(a) - |Ra a|² / 2, and C(a, b) = exp(-aᵀ Raᵀ Rb b).
  void tabulate(Side& own, const Side& other) {
    const Half& half = own.half;
    for (int m = 0; m < own.count; ++m) {
      double image[kMaxDimensions], bias = half.log_prior[m];  // RᵀR (a, 0)
      for (int j = 0; j < size_; ++j) {
        image[j] = 0;
        for (int d = 0; d < own.dimensions; ++d) image[j] += half.points(m, d) * gram_(half.first + d, j);
      }
      for (int d = 0; d < own.dimensions; ++d) bias -= half.points(m, d) * image[half.first + d] / 2;
      numbers(own.exponents)[m * (own.dimensions + 1) + own.dimensions] = bias;
      for (int v = 0; v < other.vectors; ++v) {
        V exponent{};
        for (int d = 0; d < other.dimensions; ++d)
          exponent -= T(image[other.half.first + d]) * other.features[(1 + d) * other.vectors + v];
        own.coupling[m * other.vectors + v] = exponential(exponent);
      }
    }
  }

  // u(a) = exp(zaᵀ a + bias(a) - shift). The shifts are added to `log_scale`.
  void find_likelihoods(Side& side, V* log_scale) {
    V* u = side.likelihood.data();
    const int terms = side.dimensions + 1;
    Product<T>{side.tiled(), terms, numbers(side.exponents), terms, side.matched.data(), u, kBlock}.compute(
        vectors_);
    V shift[kBlock];
    JAXWF_UNROLL
    for (int v = 0; v < kBlock; ++v) shift[v] = u[v];
    for (int m = 1; m < side.count; ++m) {
      JAXWF_UNROLL
      for (int v = 0; v < kBlock; ++v) shift[v] = greater(u[m * kBlock + v], shift[v]);
    }
    for (int v = 0; v < vectors_; ++v) {
      const V own = shift[v] - log_largest_;
      for (V *x = u + v, *end = x + side.count * kBlock; x < end; x += kBlock) *x = exponential(*x - own);
      log_scale[v] += own;
    }
  }

  // Each sample's Σ u C v, and Σ a u C v.
  void find_sums(Side& own, const Side& other) {
    V* marginal = own.marginal.data();
    Product<T>{own.tiled(), other.count, numbers(own.coupling), other.rows, other.likelihood.data(),
               marginal,    kBlock}
        .compute(vectors_);
    for (int i = 0; i < own.count * kBlock; i += kBlock)
      for (int v = 0; v < vectors_; ++v) marginal[i + v] *= own.likelihood[i + v];
    Product<T>{padded(own.dimensions + 1, kTileRows),
               own.count,
               numbers(own.features),
               own.rows,
               marginal,
               own.sums.data(),
               kBlock}
        .compute(vectors_);
  }

  // Adds the terms of one half's bits, from the mass and first moments of each subset of its points. A moment
  // in a dimension of the other half takes one more matrix product: Σ u(a) C(a, b) v(b) b.
  void add_bits(Side& own, Side& other, const Samples<T>& samples) {
    const auto over_subsets = [&](int features, const V* marginal, int first_row) {
      V* result = subset_sums_.data() + first_row * own.subsets * kBlock;
      Product<T>{features * own.subsets, own.count, numbers(own.members), own.rows, marginal, result, kBlock}
          .compute(vectors_);
    };
    over_subsets(1 + own.dimensions, own.marginal.data(), 0);
    V *scaled = weighted_.data(), *moment = scaled + other.rows * kBlock;
    for (int d = 0; d < other.dimensions; ++d) {
      for (int m = 0; m < other.count; ++m)
        for (int v = 0; v < vectors_; ++v)
          scaled[m * kBlock + v] =
              other.likelihood[m * kBlock + v] * numbers(other.features)[(1 + d) * other.rows + m];
      Product<T>{own.tiled(), other.count, numbers(own.coupling), other.rows, scaled, moment, kBlock}.compute(
          vectors_);
      for (int i = 0; i < own.count * kBlock; i += kBlock)
        for (int v = 0; v < vectors_; ++v) moment[i + v] *= own.likelihood[i + v];
      over_subsets(1, moment, 1 + own.dimensions + d);
    }
    Row<T> normaliser, p0, p1, c[kMaxDimensions];
    for (int v = 0; v < kBlock; ++v) normaliser[v] = v < vectors_ ? 1 / own.sums[v] : V{};
    for (int bit = 0; bit < own.half.labels.columns; ++bit) {
      const auto share = [&](int row, int value, int v) {
        return subset_sums_[(row * own.subsets + 2 * bit + value) * kBlock + v] * normaliser[v];
      };
      for (int v = 0; v < kBlock; ++v) p0[v] = share(0, 0, v), p1[v] = share(0, 1, v);
      for (int d = 0; d < size_; ++d) {
        const int place = d < own.dimensions ? own.half.first + d : other.half.first + d - own.dimensions;
        for (int v = 0; v < kBlock; ++v)
          c[place][v] = p0[v] * share(1 + d, 1, v) - p1[v] * share(1 + d, 0, v);
      }
      bits_.add(samples, p0, p1, c);
    }
  }

  // Takes a block of samples through the matrix products.
  void sum_block(const Samples<T>& samples, const Row<T>& energy) {
    V log_scale[kBlock] = {};
    find_likelihoods(a_, log_scale);
    find_likelihoods(b_, log_scale);
    find_sums(a_, b_);
    find_sums(b_, a_);
    if constexpr (kBitwise) add_bits(a_, b_, samples), add_bits(b_, a_, samples);
    for (int v = 0; v < vectors_; ++v) {
      const V normaliser = 1 / a_.sums[v], log_z = logarithm(a_.sums[v]) + log_scale[v],
              weight = samples.weight[v];
      V mean[kMaxDimensions], fit{};  // x̂ and zᵀ x̂
      for (int i = 0; i < size_; ++i) {
        const int split = a_.dimensions;
        mean[i] =
            normaliser * (i < split ? a_.sums[(1 + i) * kBlock + v] : b_.sums[(1 + i - split) * kBlock + v]);
        fit += matched(i, v) * mean[i];
        for (int j = 0; j <= i && !kBitwise; ++j) mean_products_[i * size_ + j] += weight * mean[i] * mean[j];
      }
      entropy_ += weight * (log_z - fit);
      log_evidence_ += weight * (log_z - energy[v] / 2);
      for (int m = 0; m < a_.count; ++m) {
        V& u = a_.likelihood[m * kBlock + v];
        u = (u * normaliser) * weight;  // in this order, as 1 / Z may be near underflow
      }
      for (int m = 0; m < b_.vectors; ++m)
        transpose(&b_.likelihood[m * kWidth * kBlock + v], kBlock, &by_sample_[v * kWidth * b_.vectors + m],
                  b_.vectors);
    }
    // The other statistics are linear in p(x | y), so u vᵀ / Z is summed over the samples first.
    Product<T>{a_.tiled(),
               vectors_ * kWidth,
               numbers(a_.likelihood),
               kBlock * kWidth,
               by_sample_.data(),
               joint_.data(),
               b_.vectors,
               true}
        .compute(b_.vectors);
  }

  // Fills `second` with the second moments under the summed posterior, C(a, b) joint(a, b), and returns the
  // surprisal under it. Resets `joint_` to zero.
  JAXWF_OUTLINE double sum_joint(Matrix& second) {
    const int split = a_.dimensions;
    Buffer<V> marginal_b(b_.vectors), cross(split * b_.dimensions);
    double surprisal = 0;
    const auto add_point = [&](const Half& half, int m, double mass) {
      surprisal -= mass * half.log_prior[m];
      for (int i = 0; i < half.points.columns; ++i)
        for (int j = 0; j <= i; ++j)
          second(half.first + i, half.first + j) += mass * half.points(m, i) * half.points(m, j);
    };
    for (int m = 0; m < a_.count; ++m) {
      V* row = &joint_[m * b_.vectors];
      V total{};
      for (int v = 0; v < b_.vectors; ++v) {
        row[v] *= a_.coupling[m * b_.vectors + v];
        marginal_b[v] += row[v], total += row[v];
      }
      add_point(a_.half, m, lane_sum(total));
      for (int j = 0; j < b_.dimensions; ++j) {
        V first{};
        for (int v = 0; v < b_.vectors; ++v) first += row[v] * b_.features[(1 + j) * b_.vectors + v];
        for (int i = 0; i < split; ++i) cross[j * split + i] += T(a_.half.points(m, i)) * first;
      }
      for (int v = 0; v < b_.vectors; ++v) row[v] = V{};
    }
    for (int m = 0; m < b_.count; ++m) add_point(b_.half, m, numbers(marginal_b)[m]);
    for (int j = 0; j < b_.dimensions; ++j)
      for (int i = 0; i < split; ++i) second(split + j, i) = lane_sum(cross[j * split + i]);
    return surprisal;
  }

  V entropy_{}, log_evidence_{};
  Side a_, b_;
  int size_, vectors_ = 0;   // the dimensions, and the vectors of samples in the present block
  Buffer<V> joint_;          // Σ u(a) v(b) / Z, with a row for each a
  Buffer<V> by_sample_;      // v, with a row for each sample
  Buffer<V> mean_products_;  // Σ x̂ x̂ᵀ
  BitSums<T> bits_;
  Buffer<V> weighted_, subset_sums_;  // room for `add_bits`
  Matrix root_, gram_;
  T log_largest_ = 0;
};
