// Symbols and noise from Sobol points. sampling.py draws the same samples, and explains them.
#pragma once

#include "plan.h"
#include "sobol.h"

// One block of samples.
template <class T>
struct Samples {
  int vectors;    // how many vectors of each row hold samples; only a scramble's last block may have fewer
  Row<T> weight;  // the importance weight, and zero in lanes beyond the last sample
  Row<T> noise[kMaxDimensions], received[kMaxDimensions];  // w and y = R x + w
  const Row<T>*sent, *index;                               // x, and the index of each factor's point
};

// Each lane's entry of a table. The indices are whole numbers within it.
template <class V>
JAXWF_INLINE V gathered(const double* table, V index, int stride = 1) {
  V found{};
  for (int i = 0; i < kLanes<Scalar<V>>; ++i) found[i] = table[int(index[i]) * stride];
  return found;
}

// sum += Σ coefficients[k × stride] rows[k] over k < count.
template <class T, class Coefficient>
JAXWF_INLINE void add_combination(Row<T>& sum, const Coefficient* coefficients, int stride,
                                  const Row<T>* rows, int count) {
  Row<T> total;
  JAXWF_EACH_VECTOR(v) total[v] = sum[v];
  for (int k = 0; k < count; ++k) {
    JAXWF_EACH_VECTOR(v) total[v] += T(coefficients[k * stride]) * rows[k][v];
  }
  JAXWF_EACH_VECTOR(v) sum[v] = total[v];
}

// The *standard* part of a block is the part that no channel affects. It has a row of normal numbers for each
// dimension, then a row of indices for each factor, and then a row of x for each dimension.
template <class T>
class Sampler {
  using V = Vector<T>;
  // Scrambles up to this length are drawn once and kept for later channels. They then all fit a core's cache.
  static constexpr uint32_t kMostKept = 1024;

 public:
  // If all channels have the same scrambles, `shared` is the number of points in each. Otherwise it is zero.
  JAXWF_COLD Sampler(const Alphabet& alphabet, const uint32_t* directions, uint32_t shared)
      : sobol_(directions, alphabet.size + alphabet.count),
        alphabet_(alphabet),
        rows_(2 * alphabet.size + alphabet.count),
        kept_blocks_(shared > kMostKept ? 0 : (shared + kBlockSamples<T> - 1) / kBlockSamples<T>),
        latest_(rows_) {}

  // Draws the block of a scramble that starts at point `begin`, which is a multiple of the samples in a
  // block. Points from `end` on get no weight.
  void draw(const Plan& plan, const Scramble& scramble, uint32_t begin, uint32_t end, Samples<T>& samples) {
    Row<T>* standard = latest_.data();
    if (kept_blocks_) {
      Buffer<Row<T>>& kept = kept_[scramble.replicate];
      if (!kept.size()) keep(scramble, kept_blocks_, kept);
      standard = &kept[begin / kBlockSamples<T> * rows_];
    } else {
      draw_standard(scramble, begin, standard);
    }
    transmit(plan, standard, end - begin, samples);
  }

  // Draws one vector of samples from points that are the same for every key.
  void draw_trial(const Plan& plan, Samples<T>& samples) {
    if (!trial_.size()) keep({nullptr, 0, 0}, 1, trial_);
    transmit(plan, trial_.data(), kLanes<T>, samples);
  }

 private:
  JAXWF_COLD void keep(const Scramble& scramble, int blocks, Buffer<Row<T>>& kept) {
    kept.reset(blocks * rows_);
    for (int b = 0; b < blocks; ++b) draw_standard(scramble, b * kBlockSamples<T>, &kept[b * rows_]);
  }

  JAXWF_OUTLINE void draw_standard(const Scramble& scramble, uint32_t begin, Row<T>* standard) {
    if (scramble.key != seeded_.key || scramble.replicate != seeded_.replicate)
      sobol_.seed(seeded_ = scramble);
    sobol_.draw(begin, standard);
    Row<T>*index = standard + alphabet_.size, *sent = index + alphabet_.count;
    to_normal(standard, sent);
    for (int f = 0; f < alphabet_.count; ++f) to_symbol(alphabet_.factors[f], index[f], sent);
  }

  // Replaces each x = 2 u - 1 by the normal quantile √2 erfinv(x), from the polynomial that constants.py
  // fits. The polynomial's variable is found first for all rows, so that the processor can overlap the
  // logarithms.
  void to_normal(Row<T>* x, Row<T>* variable) const {
    constexpr int terms = (sizeof(T) == 8 ? sizeof kQuantile64 : sizeof kQuantile32) / sizeof(double);
    const double* coefficients = sizeof(T) == 8 ? kQuantile64 : kQuantile32;
    for (int d = 0; d < alphabet_.size; ++d) {
      JAXWF_EACH_VECTOR(v) variable[d][v] = logarithm((1 - x[d][v]) * (1 + x[d][v]));
    }
    for (int d = 0; d < alphabet_.size; ++d) {
      Row<T> t, square, even, odd;  // as in `polynomial`, with the chains of a row's vectors side by side
      JAXWF_EACH_VECTOR(v) {
        t[v] = T(kQuantileScale) / (T(kQuantilePole) - variable[d][v]) + T(kQuantileShift);
        square[v] = t[v] * t[v];
        even[v] = splat(T(coefficients[terms - 2])), odd[v] = splat(T(coefficients[terms - 1]));
      }
      for (int k = terms - 4; k >= 0; k -= 2) {
        JAXWF_EACH_VECTOR(v) {
          even[v] = even[v] * square[v] + T(coefficients[k]);
          odd[v] = odd[v] * square[v] + T(coefficients[k + 1]);
        }
      }
      JAXWF_EACH_VECTOR(v) x[d][v] *= even[v] + t[v] * odd[v];
    }
  }

  // Replaces each 2 u - 1 by the index of a point, from the inverse of the factor's distribution function,
  // and writes the point into the factor's rows of `sent`.
  static void to_symbol(const Factor& factor, Row<T>& row, Row<T>* sent) {
    const T size = factor.size, lowest = factor.points(0, 0), step = factor.step;
    if (factor.equiprobable) {
      JAXWF_EACH_VECTOR(v) row[v] = lesser(rounded((row[v] + 1) * (size / 2) - T(0.5)), splat(size - 1));
    } else {
      for (V& index : row) {
        const V uniform = (std::exchange(index, V{}) + 1) * T(0.5);
        for (int q = 0; q < factor.size - 1; ++q) index = uniform >= T(factor.edges[q]) ? index + 1 : index;
      }
    }
    if (step) {
      JAXWF_EACH_VECTOR(v) sent[factor.first][v] = lowest + step * row[v];
    } else {
      for (int i = 0; i < factor.width; ++i)
        for (int v = 0; v < kBlock; ++v)
          sent[factor.first + i][v] = gathered(&factor.points.entries[i], row[v], factor.width);
    }
  }

  // Sends the first `count` samples of a standard block through the channel of `plan`.
  JAXWF_OUTLINE void transmit(const Plan& plan, const Row<T>* standard, uint32_t count,
                              Samples<T>& samples) const {
    const int size = alphabet_.size;
    const T deviation = plan.noise_deviation;
    samples.vectors = count < kBlockSamples<T> ? (count + kLanes<T> - 1) / kLanes<T> : kBlock;
    samples.index = standard + size, samples.sent = samples.index + alphabet_.count;
    Row<T> energy = {};
    for (int i = 0; i < size; ++i) {
      Row<T> y;
      JAXWF_EACH_VECTOR(v) {
        energy[v] += standard[i][v] * standard[i][v];
        y[v] = samples.noise[i][v] = deviation * standard[i][v];
      }
      add_combination<T>(y, &plan.root.entries[i * size + i], 1, samples.sent + i, size - i);
      JAXWF_EACH_VECTOR(v) samples.received[i][v] = y[v];
    }
    JAXWF_EACH_VECTOR(v)
    samples.weight[v] = lane_numbers<T>() + T(v * kLanes<T>) < T(count) ? splat(T(1)) : V{};
    if (deviation == 1) return;
    for (int v = 0; v < samples.vectors; ++v)  // N(w; 0, I) / N(w; 0, σ² I)
      samples.weight[v] *= exponential((1 - deviation * deviation) / 2 * energy[v] + T(plan.log_widening));
  }

  Sobol<T> sobol_;
  const Alphabet& alphabet_;
  int rows_, kept_blocks_;  // the rows of a standard block, and the blocks that are kept of each scramble
  Buffer<Row<T>> latest_, trial_, kept_[kReplicates];  // standard blocks
  Scramble seeded_{nullptr, 0, -1};
};
