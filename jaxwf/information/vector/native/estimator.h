// One thread's estimator. It chooses each channel's kernel, and turns the kernel's sums into an estimate with
// the control variates of block.py.
#pragma once

#include <float.h>

#include "choice.h"
#include "grid.h"
#include "tree.h"
#include "widened.h"

constexpr Precision kFloat32{FLT_EPSILON, FLT_MIN, kMaxPeakSnr32, kSquaredRadius32};
constexpr Precision kFloat64{DBL_EPSILON, DBL_MIN, kMaxPeakSnr64, kSquaredRadius64};
template <class T>
constexpr const Precision& kPrecision = sizeof(T) == 8 ? kFloat64 : kFloat32;

// A grid that takes fewer steps than this is used without a trial of the tree search, which could save little
// more than the trial would cost. Empirical; it covers 256 joint symbols. Once errors are rare, the search is
// always tried, since it also keeps the digits of a tiny loss of information.
constexpr double kStepsWorthATrial = 24;
// A run of this many samples is summed in the kernel's own precision, and then added in double precision.
constexpr uint32_t kRun = 1024;

// The kernels that sum over all hypotheses, in the arithmetic T. Each is made at its first use, on the
// heap, since a thread's stack may be small.
template <class T>
class DenseKernels {
 public:
  DenseKernels() = default;
  DenseKernels(const DenseKernels&) = delete;
  ~DenseKernels() { delete factored_, delete grid_; }

  Kernel<T>* prepared(const Choice& choice, const Alphabet& alphabet, const Matrix& root, const Matrix& gram,
                      const Nesting& nesting) {
    if (choice.kernel == Choice::kGrid) {
      if (!grid_) grid_ = new Grid<T>(alphabet);
      grid_->prepare(root, gram, nesting, choice.scaling);
      return grid_;
    }
    if (!factored_) factored_ = new Factored<T>(alphabet);
    factored_->prepare(root, gram, choice.log_largest);
    return factored_;
  }

 private:
  Factored<T>* factored_ = nullptr;
  Grid<T>* grid_ = nullptr;
};

template <class T>
class Estimator {
 public:
  // If all channels have the same scrambles, `shared` is the number of points in each. Otherwise it is zero.
  JAXWF_COLD Estimator(const Alphabet& alphabet, const uint32_t* directions, uint32_t shared)
      : sampler_(alphabet, directions, shared), tree_(alphabet, kPrecision<T>), alphabet_(alphabet) {}
  JAXWF_COLD ~Estimator() = default;

  // Chooses and prepares the kernel for the channel of `plan`.
  void prepare(const Plan& plan) {
    plan_ = &plan;
    const Matrix gram = transposed(plan.root) * plan.root;
    const Nesting nesting(alphabet_, gram, plan.peak_snr);
    const Choice own(alphabet_, plan, gram, nesting, kPrecision<T>);
    kernel_ = &tree_;
    if constexpr (sizeof(T) < sizeof(double)) {
      // Where float32 lacks the range for a kernel, float64 may have it, with half as many lanes.
      const Choice wide =
          own.kernel == Choice::kGrid ? own : Choice(alphabet_, plan, gram, nesting, kFloat64);
      if (2 * wide.steps < own.steps) {
        if (prefers_tree(2 * wide.steps)) return;
        widened_ = {wide_.prepared(wide, alphabet_, plan.root, gram, nesting), alphabet_.size};
        kernel_ = &widened_;
        return;
      }
    }
    const bool is_cheap =
        own.kernel == Choice::kGrid && own.steps < kStepsWorthATrial && plan.noise_deviation == 1;
    if (is_cheap || !prefers_tree(own.steps))
      kernel_ = own_.prepared(own, alphabet_, plan.root, gram, nesting);
  }

  // Returns the sum of the estimates from points `begin` to `end` of a scramble, and adds their sums to
  // `posterior`.
  double sum(const Scramble& scramble, uint32_t begin, uint32_t end, Posterior& posterior) {
    double quadratic = 0;
    for (uint32_t from = begin; from < end; from += kRun) {
      const uint32_t to = end - from > kRun ? from + kRun : end;
      quadratic += run(scramble, from, to, posterior);
    }
    const double count = end - begin, entropy = count * alphabet_.entropy;
    const double by_input =
        entropy + plan_->surprisal_share * (posterior.surprisal - entropy) - posterior.entropy;
    const double by_output = -posterior.log_evidence - count * alphabet_.size / 2;
    const double information = by_input + plan_->output_share * (by_output - by_input) - quadratic;
    return kBitwise ? information - (posterior.bit_entropy - posterior.entropy) : information;
  }

 private:
  // Whether the tree search takes fewer than `steps` for one vector of samples, in which case it is left
  // prepared. The trial uses fixed points, so that the choice of kernel depends on the channel alone.
  bool prefers_tree(double steps) {
    const bool can_prune = plan_->peak_snr > kPrecision<T>.squared_radius[alphabet_.size];
    if (steps < INFINITY && !can_prune) return false;
    tree_.prepare(*plan_);
    if (steps == INFINITY) return true;
    Samples<T> samples;
    sampler_.draw_trial(*plan_, samples);
    return tree_.finishes_within(samples, steps);
  }

  // Passes points `begin` to `end` through the chosen kernel into `posterior`. Returns the sum of their
  // quadratic control variate, Σ control (z² - 1) / 2 over the components z of the whitened y.
  double run(const Scramble& scramble, uint32_t begin, uint32_t end, Posterior& posterior) {
    const int size = alphabet_.size;
    Samples<T> samples;
    Vector<T> quadratic{};
    for (uint32_t from = begin; from < end; from += kBlockSamples<T>) {
      sampler_.draw(*plan_, scramble, from, end, samples);
      kernel_->add(samples);
      if (!(plan_->output_share > 0)) continue;
      Row<T> sum = {};
      for (int k = 0; k < size; ++k) {
        Row<T> z = {};
        add_combination<T>(z, &plan_->whitener.entries[k * size], 1, samples.received, size);
        JAXWF_EACH_VECTOR(v) sum[v] += T(plan_->quadratic_control[k]) * (z[v] * z[v] - 1);
      }
      JAXWF_EACH_VECTOR(v) quadratic += samples.weight[v] * sum[v];
    }
    kernel_->empty_into(posterior);
    return lane_sum(quadratic) / 2;
  }

  Sampler<T> sampler_;
  Tree<T> tree_;
  DenseKernels<T> own_;
  DenseKernels<double> wide_;
  Widened<T> widened_;
  Kernel<T>* kernel_ = nullptr;  // the one chosen for the present channel
  const Alphabet& alphabet_;
  const Plan* plan_ = nullptr;
};
