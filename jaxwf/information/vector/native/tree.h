// The sum over the hypotheses inside a sphere around y, by depth-first search, as in a sphere decoder.
//
// The factors are put in the order of the search, and R is made triangular again. Let x₀ be the symbol sent,
// and e = x - x₀ the error. The last rows of y - R x = w - R e then depend only on the last factors of e. So
// each level of the tree fixes one factor, and a branch ends once the rows that it has fixed leave the
// sphere. On average, the posterior probability outside the sphere equals the probability that w is longer
// than the radius, which is DROPPED_MASS of kernels/pruned.py.
//
// As in that kernel, the symbol sent is kept out of the sums, and distances and moments are measured from it.
// The mass of a hypothesis is
//
//     m(x) = p(x) / max p × exp(offset - |y - R x|² / 2),   offset = |w|² / 4.
//
// The lanes of a vector search in step. A branch is followed while any lane is inside its sphere.
#pragma once

#include "bits.h"

template <class T>
class Tree final : public Kernel<T> {
  using V = Vector<T>;
  using Bits = typename Format<T>::Bits;
  static constexpr T kOutside = 1e30;  // a squared distance with no mass; finite, so that m log m is 0

  // The search is compiled a second time for this many equiprobable grids, such as two streams of square QAM.
  static constexpr int kUnrolled = 4;
  static constexpr int kAny = -1;  // stands for a level or a size that is known only at run time

  struct Level {
    int factor, first;  // which factor it fixes, and that factor's first dimension in the order of the search
    int most;           // for a grid: how many of its points can lie in the sphere at once
    T pitch, per_pitch;  // for a grid: how far a step moves the level's own row, and its inverse
  };
  struct Node {
    V distance;  // squared, over the rows so far
    V log_odds;  // of the points so far
    V error;     // |e|² so far, which is zero on the way to the symbol sent
  };

 public:
  JAXWF_COLD Tree(const Alphabet& alphabet, const Precision& precision)
      : alphabet_(alphabet),
        size_(alphabet.size),
        squared_radius_(precision.squared_radius[size_]),
        second_(kBlock * size_ * size_),
        covariance_(size_ * size_),
        flipped_(kBlock * alphabet.bits * (1 + size_)),
        bits_(size_) {
    for (int f = 0; f < alphabet.count; ++f)
      is_unrolled_ &= alphabet.factors[f].step && alphabet.factors[f].equiprobable;
  }

  // Prepares for a new channel: orders the factors, and makes R triangular in that order.
  JAXWF_OUTLINE void prepare(const Plan& plan) {
    order_factors(plan.gaussian_mmse);
    Matrix reordered(size_, size_);
    for (int i = 0; i < size_; ++i)
      for (int j = 0; j < size_; ++j) reordered(i, j) = plan.root(i, dimension_[j]);
    Matrix both = beside_identity(reordered);
    triangularise(both, size_);  // (R, Qᵀ)
    for (int i = 0; i < size_; ++i)
      for (int j = 0; j < size_; ++j) root_[j][i] = both(i, j), rotation_[i][j] = both(i, size_ + j);
    const T diameter = 2 * sqrt(squared_radius_);
    for (int l = 0; l < alphabet_.count; ++l) {
      Level& level = levels_[l];
      level.pitch = root_[level.first][level.first] * alphabet_.factors[level.factor].step;
      level.per_pitch = level.pitch > 1 / kOutside ? 1 / level.pitch : 0;
      const int size = alphabet_.factors[level.factor].size;
      level.most = level.pitch * size > diameter ? int(diameter * level.per_pitch) + 1 : size;
      if (level.most > size) level.most = size;
    }
  }

  // Whether the search of these samples takes fewer than `budget` steps. Nothing is added to the sums.
  bool finishes_within(const Samples<T>& samples, double budget) {
    budget_ = int64_t(budget);
    search_block(samples);
    second_.reset(second_.size()), flipped_.reset(flipped_.size());
    return std::exchange(budget_, INT64_MAX) > 0;
  }

  void add(const Samples<T>& samples) override {
    search_block(samples);
    const T log_likeliest = alphabet_.log_likeliest;
    Row<T> normaliser = {};
    for (int v = 0; v < samples.vectors; ++v) {
      const V sent_log_mass = sent_log_odds_[v] - offset_[v], sent_mass = exponential(sent_log_mass);
      const V total = sent_mass + sums_[0][v], log_total = logarithm(total), weight = samples.weight[v];
      normaliser[v] = 1 / total;
      log_evidence_ += weight * (log_total - offset_[v] + log_likeliest);
      // -log p(x | y) = -log p(x₀ | y) - log(m / m(x₀))
      entropy_ += weight * ((log_total - logarithm(sent_mass)) - log_ratio_[v] * normaliser[v]);
      surprisal_ -= weight * ((log_odds_[v] + sent_mass * sent_log_odds_[v]) * normaliser[v] + log_likeliest);
    }
    if (kBitwise) return add_bits(samples, normaliser);
    for (int i = 0; i < size_; ++i)  // Z × covariance = Σ m e eᵀ - ê (Σ m e)ᵀ
      for (int j = 0; j <= i; ++j) {
        V sum{};
        JAXWF_EACH_VECTOR(v) {
          const V second = std::exchange(second_[(v * size_ + i) * size_ + j], V{}),
                  mean = sums_[1 + i][v] * normaliser[v];
          sum += samples.weight[v] * normaliser[v] * (second - mean * sums_[1 + j][v]);
        }
        covariance_[i * size_ + j] += sum;
      }
  }

  void empty_into(Posterior& posterior) override {
    posterior.log_evidence += drained(log_evidence_);
    posterior.entropy += drained(entropy_);
    posterior.surprisal += drained(surprisal_);
    if (kBitwise) return bits_.empty_into(posterior);
    for (int i = 0; i < size_; ++i)
      for (int j = 0; j <= i; ++j) {
        const int row = dimension_[i], column = dimension_[j];
        (row > column ? posterior.covariance(row, column) : posterior.covariance(column, row)) +=
            drained(covariance_[i * size_ + j]);
      }
  }

 private:
  // Adds each bit's terms. With p₁ and s₁ the posterior's mass and first moment over the hypotheses in which
  // the bit is wrong, the bit's covariance with x is c = s₁ - p₁ ê.
  void add_bits(const Samples<T>& samples, const Row<T>& normaliser) {
    for (int bit = 0; bit < alphabet_.bits; ++bit) {
      Row<T> p0, p1, c[kMaxDimensions];
      V* flipped[kBlock];
      JAXWF_EACH_VECTOR(v) {
        flipped[v] = &flipped_[(v * alphabet_.bits + bit) * (1 + size_)];
        p1[v] = std::exchange(flipped[v][0], V{}) * normaliser[v];
        p0[v] = greater(1 - p1[v], splat(std::numeric_limits<T>::epsilon()));
      }
      for (int i = 0; i < size_; ++i) {
        JAXWF_EACH_VECTOR(v) {
          c[dimension_[i]][v] =
              (std::exchange(flipped[v][1 + i], V{}) - p1[v] * sums_[1 + i][v]) * normaliser[v];
        }
      }
      bits_.add(samples, p0, p1, c);
    }
  }

  // Searches the sphere of each sample, one vector at a time.
  JAXWF_OUTLINE void search_block(const Samples<T>& samples) {
    samples_ = &samples;
    JAXWF_EACH_VECTOR(v) offset_[v] = sent_log_odds_[v] = log_ratio_[v] = log_odds_[v] = V{};
    V noise[kBlock][kMaxDimensions];
    for (int i = 0; i < size_; ++i) {
      Row<T> rotated = {};
      add_combination<T>(rotated, rotation_[i], 1, samples.noise, size_);
      JAXWF_EACH_VECTOR(v) {
        noise[v][i] = rotated[v], offset_[v] += rotated[v] * rotated[v] / 4, sums_[1 + i][v] = V{};
      }
    }
    for (v_ = 0; v_ < samples.vectors; ++v_) {
      for (int f = 0; f < alphabet_.count; ++f) {
        const Factor& factor = alphabet_.factors[f];
        if (!factor.equiprobable)
          sent_log_odds_[v_] += gathered(factor.log_odds.data(), samples.index[f][v_]);
        if (kBitwise) sent_labels_[f] = labels_of(factor, samples.index[f][v_]);
      }
      V sums[1 + kMaxDimensions];
      if (is_unrolled_)
        search_grids<kUnrolled - 1, kUnrolled>(kUnrolled - 1, Node{}, noise[v_], sums);
      else
        search(alphabet_.count - 1, Node{}, noise[v_], sums);
      for (int i = 0; i <= size_; ++i) sums_[i][v_] = sums[i];
    }
  }

  // From the root down, gives each level the factor with the fewest plausible points, given the factors
  // above. `uncertainty` is the covariance that x would have given y if the inputs were Gaussian. Fixing a
  // dimension replaces that covariance by its Schur complement.
  void order_factors(Matrix uncertainty) {
    bool placed[kMaxFactors] = {};
    for (int l = alphabet_.count - 1, end = size_; l >= 0; --l) {
      int best = -1;
      double fewest = 0;
      for (int f = 0; f < alphabet_.count; ++f) {
        const Factor& factor = alphabet_.factors[f];
        double points = 1;
        for (int d = factor.first; d < factor.first + factor.width; ++d)
          points *= 1 + sqrt(squared_radius_ * fmax(uncertainty(d, d), 0) / factor.least_squared_distance);
        points = fmin(points, factor.size);
        if (!placed[f] && (best < 0 || points < fewest)) best = f, fewest = points;
      }
      const Factor& factor = alphabet_.factors[best];
      placed[best] = true;
      levels_[l].factor = best, levels_[l].first = end -= factor.width;
      for (int k = 0; k < factor.width; ++k) {
        const int d = dimension_[end + k] = factor.first + k;
        if (!(uncertainty(d, d) > 0)) continue;
        for (int i = 0; i < size_; ++i)
          for (int j = 0; j < size_; ++j)
            if (i != d && j != d)
              uncertainty(i, j) -= uncertainty(i, d) * uncertainty(d, j) / uncertainty(d, d);
      }
    }
  }

  // Sums over the hypotheses below a node: Σ m goes into sums[0], and Σ m e into the other entries, for the
  // dimensions of this level and of those below. `residual` is w - R e, for the part of e fixed so far.
  void search(int l, const Node& node, const V* residual, V* sums) {
    const Factor& factor = alphabet_.factors[levels_[l].factor];
    if (factor.step)
      return l ? search_grids<kAny, kAny>(l, node, residual, sums)
               : search_grids<0, kAny>(l, node, residual, sums);
    return factor.width == 1 ? search_list<1>(l, node, residual, sums)
                             : search_list<2>(l, node, residual, sums);
  }

  // `search_grid` as a function of its own. If the level is known, the levels below it become nested loops,
  // whose arrays the compiler can keep in registers.
  template <int kLevel, int kSize>
  JAXWF_OUTLINE void search_grids(int l, const Node& node, const V* residual, V* __restrict sums) {
    search_grid<kLevel, kSize>(kLevel == kAny ? l : kLevel, node, residual, sums);
  }

  // `search` for evenly spaced points. Each lane takes its own points, nearest first, so that the lanes
  // follow their long branches at the same time. kLevel and kSize are `l` and `size_`, or kAny.
  template <int kLevel, int kSize>
  JAXWF_INLINE void search_grid(int l, const Node& node, const V* residual, V* __restrict sums) {
    const Level& level = levels_[l];
    const Factor& factor = alphabet_.factors[level.factor];
    const int first = kLevel == kAny ? level.first : kLevel;
    repeat(first + 2, [&](int i) { sums[i] = V{}; });
    // Positions are counted in grid steps from the point sent.
    const V sent = samples_->index[level.factor][v_], row = residual[first], radius = splat(squared_radius_);
    V highest_start = T(factor.size - 1) - sent, previous = splat(kOutside);
    V middle = lesser(greater(row * level.per_pitch, -sent), highest_start);
    for (int taken = 0; taken < level.most && --budget_ > 0; ++taken, middle -= T(0.5), highest_start -= 1) {
      // The nearest points so far form a run, which grows at one of its ends.
      const V start = lesser(greater(rounded(middle), -sent), highest_start);
      const V steps = start < previous ? start : start + T(taken), miss = row - level.pitch * steps;
      previous = start;
      Node child{node.distance + miss * miss, node.log_odds, node.error};
      if (!any_less(child.distance, radius)) break;
      if (kSize == kAny && !factor.equiprobable)
        child.log_odds += gathered(factor.log_odds.data(), sent + steps);
      const V error[] = {T(factor.step) * steps};
      follow<1, kLevel, kSize>(l, first, child, sent + steps, error, residual, sums);
    }
  }

  // `search` for any other factor: all lanes try every point.
  template <int kWidth>
  JAXWF_OUTLINE void search_list(int l, const Node& node, const V* residual, V* __restrict sums) {
    const Factor& factor = alphabet_.factors[levels_[l].factor];
    const int first = levels_[l].first;
    for (int i = 0; i <= first + kWidth; ++i) sums[i] = V{};
    for (int q = 0; q < factor.size && --budget_ > 0; ++q) {
      Node child{node.distance, node.log_odds + T(factor.log_odds[q]), node.error};
      V error[kWidth];
      JAXWF_UNROLL
      for (int i = kWidth - 1; i >= 0; --i) {
        error[i] = T(factor.points(q, i)) - samples_->sent[factor.first + i][v_];
        V miss = residual[first + i];
        for (int j = i; j < kWidth; ++j) miss -= root_[first + j][first + i] * error[j];
        child.distance += miss * miss;
      }
      if (any_less(child.distance, splat(squared_radius_)))
        follow<kWidth, kAny, kAny>(l, first, child, splat(T(q)), error, residual, sums);
    }
  }

  // Add the branch in which level `l` has the point at `index`, with this `error`. A second moment is summed
  // at the higher of its two levels. kLevel and kSize are those of `search_grid`.
  template <int kWidth, int kLevel, int kSize>
  JAXWF_INLINE void follow(int l, int first, Node child, V index, const V* error, const V* residual,
                           V* sums) {
    const int size = kSize == kAny ? size_ : kSize;
    constexpr int room = kSize == kAny ? kMaxDimensions : kSize;
    V below[1 + room];
    JAXWF_UNROLL
    for (int k = 0; k < kWidth; ++k) {
      child.error += error[k] * error[k];
      if (kBitwise) path_[first + k] = error[k];
    }
    if (l == 0) {
      below[0] = leaf_mass<kSize == kAny>(child);
    } else {
      V rest[room];
      repeat(first, [&](int i) {
        rest[i] = residual[i];
        for (int k = 0; k < kWidth; ++k) rest[i] -= root_[first + k][i] * error[k];
      });
      if constexpr (kLevel > 0) {
        search_grid<kLevel - 1, kSize>(kLevel - 1, child, rest, below);
      } else {
        search(l - 1, child, rest, below);
      }
    }
    JAXWF_UNROLL
    for (int k = 0; k < kWidth; ++k) {
      below[1 + first + k] = error[k] * below[0];
      V* second = &second_[(v_ * size + first + k) * size];
      if (!kBitwise) repeat(first + k + 1, [&](int i) { second[i] += error[k] * below[1 + i]; });
    }
    repeat(first + kWidth + 1, [&](int i) { sums[i] += below[i]; });
    if constexpr (kBitwise) {
      repeat(size - first - kWidth,
             [&](int i) { below[1 + first + kWidth + i] = path_[first + kWidth + i] * below[0]; });
      const Factor& factor = alphabet_.factors[levels_[l].factor];
      const Bits flips = labels_of(factor, index) ^ sent_labels_[levels_[l].factor];
      V* flipped = &flipped_[(v_ * alphabet_.bits + factor.first_bit) * (1 + size)];
      for (int bit = 0; bit < factor.bits; ++bit, flipped += 1 + size) {
        const Bits mask = -(flips >> bit & 1);
        repeat(size + 1, [&](int i) { flipped[i] += (V)((Bits)below[i] & mask); });
      }
    }
  }

  // Returns the mass of a hypothesis, or zero if it is outside the sphere or is the symbol sent. Also adds
  // its terms to `log_ratio_` and `log_odds_`. The log odds are zero unless the alphabet may be shaped.
  template <bool kMayBeShaped>
  JAXWF_INLINE V leaf_mass(const Node& leaf) {
    V distance = leaf.distance < squared_radius_ ? leaf.distance : splat(kOutside);
    distance = leaf.error > 0 ? distance : splat(kOutside);
    const V log_mass = (kMayBeShaped ? offset_[v_] + leaf.log_odds : offset_[v_]) - distance * T(0.5),
            mass = exponential(log_mass);
    log_ratio_[v_] += mass * (log_mass - (sent_log_odds_[v_] - offset_[v_]));
    if (kMayBeShaped) log_odds_[v_] += mass * leaf.log_odds;
    return mass;
  }

  Row<T> offset_, sent_log_odds_;
  Row<T> sums_[1 + kMaxDimensions];  // of the present samples: Σ m, and Σ m e
  Row<T> log_ratio_, log_odds_;      // of the present samples: Σ m log(m / m(x₀)) and Σ m log(p / max p)
  V log_evidence_{}, entropy_{}, surprisal_{};
  V path_[kMaxDimensions];  // the error, as far as the present branch has fixed it
  Bits sent_labels_[kMaxFactors];
  const Samples<T>* samples_ = nullptr;
  int v_ = 0;  // the vector of `samples_` that is being searched
  const Alphabet& alphabet_;
  int size_;
  T squared_radius_;
  int64_t budget_ = INT64_MAX;
  bool is_unrolled_ = alphabet_.count == kUnrolled;
  Buffer<V> second_;      // for each vector of the present samples, Σ m e eᵀ
  Buffer<V> covariance_;  // the sum over all samples
  Buffer<V> flipped_;     // for each vector and bit, Σ m and Σ m e where the bit is not the one sent
  BitSums<T> bits_;
  Level levels_[kMaxFactors];                   // the search starts at the last
  int dimension_[kMaxDimensions];               // of x, for each place in the order of the search
  T root_[kMaxDimensions][kMaxDimensions];      // R by columns
  T rotation_[kMaxDimensions][kMaxDimensions];  // Qᵀ, which takes the noise to the rows of this R
};
