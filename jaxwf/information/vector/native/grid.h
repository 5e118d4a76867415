// The sum over all hypotheses for four PAMs, such as two streams of square QAM. It is the sum of factored.h,
// nested one dimension at a time. With A = RᵀR and z = Rᵀ y,
//
//     exp(-|y - R x|² / 2) = exp(-|y|² / 2) × u₀(x₀) u₁(x₁) u₂(x₂) u₃(x₃) C(x),
//
//     log uᵢ(xᵢ) = zᵢ xᵢ - Aᵢᵢ xᵢ² / 2,   log C(x) = -Σ Aᵢⱼ xᵢ xⱼ over i < j.
//
// Evenly spaced points save work in two ways. All of uᵢ comes from one exponential (axis.h), and the moments
// of x come from additions (index_sums.h).
//
// A complex channel saves more. The real and imaginary parts of a QAM stream arrive at a right angle, so Aᵢⱼ
// is zero for that pair. Given the other stream, the two parts are then independent, and the sum over their
// Q² points is a product of two sums over Q points.
//
// In the loops, the dimensions are i, j, k and l from the outside in. A *line* runs over l, a *plane* over k
// and l, and a *slice* over j, k and l.
#pragma once

#include "axis.h"
#include "index_sums.h"
#include "marginals.h"

template <class T>
class Grid final : public Kernel<T> {
  using V = Vector<T>;
  static constexpr int kSize = kGridDimensions;
  template <int kDimensions>
  using Sums = IndexSums<V, kDimensions, !kBitwise>;

  // One run through all hypotheses. The bit-wise rate needs the marginals of every dimension, and a pass
  // gives those of its outer pair. So that rate takes a second pass, in the reverse order.
  struct Pass {
    int order[kSize];    // i, j, k and l
    Buffer<V> coupling;  // C, with a row for each plane
    int row_vectors;
    void (Grid::*sum_slices)(const Pass&, int);
  };

 public:
  JAXWF_COLD explicit Grid(const Alphabet& alphabet) : bits_(kSize), alphabet_(alphabet) {
    for (int d = 0; d < kSize; ++d) {
      steps_[d] = alphabet.factors[d].step;
      if (kBitwise) marginals_[d].reset(alphabet.factors[d]);
    }
  }

  // Prepares for a new channel.
  JAXWF_OUTLINE void prepare(const Matrix& root, const Matrix& gram, const Nesting& nesting,
                             const Scaling& scaling) {
    log_coupling_scale_ = scaling.coupling * kLn2;
    for (int i = 0; i < kSize; ++i) {
      for (int j = 0; j < kSize; ++j) root_[i][j] = root(i, j), gram_[i][j] = gram(i, j);
      axes_[i].prepare(alphabet_.factors[i], gram(i, i), scaling.peak[i]);
    }
    for (Pass& pass : passes_) {
      for (int n = 0; n < kSize; ++n) pass.order[n] = nesting.order[&pass == passes_ ? n : kSize - 1 - n];
      tabulate(pass, nesting.is_orthogonal);
      choose_loops(pass, nesting.is_orthogonal);
    }
  }

  void add(const Samples<T>& samples) override {
    Row<T> log_scale, normaliser;
    JAXWF_EACH_VECTOR(v) log_scale[v] = splat(-log_coupling_scale_);
    for (int d = 0; d < kSize; ++d) {
      Row<T> z = {};
      add_combination<T>(z, &root_[0][d], kSize, samples.received, d + 1);
      axes_[d].find_likelihoods(z, log_scale);
    }
    for (const Pass& pass : passes_)
      for (int v = 0; v < samples.vectors; ++v) {
        if constexpr (kBitwise)
          sum_marginals(pass, v);
        else
          sum_moments(pass, v);
      }
    for (int d = 0; d < kSize && kBitwise; ++d) marginals_[d].find_moments(moments_);
    JAXWF_EACH_VECTOR(v) normaliser[v] = v < samples.vectors ? 1 / moments_.mass[v] : V{};
    for (int d = 0; d < kSize && kBitwise; ++d) marginals_[d].add_bits(samples, normaliser, steps_, bits_);
    for (int v = 0; v < samples.vectors; ++v) add_posterior(samples, v, log_scale[v], normaliser[v]);
  }

  // With x̂ the posterior mean and Φ its covariance, the posterior mean of -log p(x | y) is
  // log Σ exp(-|y - R x|² / 2) + |y - R x̂|² / 2 + tr(A Φ) / 2.
  void empty_into(Posterior& posterior) override {
    const double surprisal = drained(weight_) * alphabet_.entropy, log_sum = drained(log_sum_);
    posterior.surprisal += surprisal;
    posterior.log_evidence += log_sum - surprisal;
    posterior.entropy += log_sum + drained(misfit_) / 2;
    for (int i = 0; i < kSize; ++i)
      for (int j = 0; j <= i; ++j) {
        const double covariance = drained(covariance_[i][j]) * steps_[i] * steps_[j];
        posterior.entropy += gram_[i][j] * covariance * (i == j ? 0.5 : 1);
        if (!kBitwise) posterior.covariance(i, j) += covariance;
      }
    if (kBitwise) bits_.empty_into(posterior);
  }

 private:
  // Fills C. Along a row, xₖ varies slowly and xₗ fast. If they are orthogonal, C is a product, and a row has
  // only its factor for each xₖ and then its factor for each xₗ.
  void tabulate(Pass& pass, bool is_orthogonal) {
    const auto [i, j, k, l] = pass.order;
    const int inner = axes_[l].size, length = (is_orthogonal ? 2 : axes_[k].size) * inner;
    pass.row_vectors = (length + kLanes<T> - 1) / kLanes<T>;
    const size_t vectors = axes_[i].size * axes_[j].size * pass.row_vectors;
    if (pass.coupling.size() < vectors) pass.coupling.reset(vectors);
    for (int column = 0; column < pass.row_vectors; ++column) {
      const V place = lesser(lane_numbers<T>() + T(column * kLanes<T>), splat(T(length - 1)));
      const V slow = rounded((place + T(0.5)) / T(inner) - T(0.5)), fast = place - slow * T(inner);
      V xk = axes_[k].point(is_orthogonal ? fast : slow), xl = axes_[l].point(fast);
      if (is_orthogonal) xk *= 1 - slow, xl *= slow;
      // log C = fixed - xᵢ by_i - xⱼ by_j - Aᵢⱼ xᵢ xⱼ
      const V fixed = log_coupling_scale_ / (is_orthogonal ? 2 : 1) - gram_[k][l] * xk * xl;
      const V by_i = gram_[i][k] * xk + gram_[i][l] * xl, by_j = gram_[j][k] * xk + gram_[j][l] * xl;
      V* entry = pass.coupling.data();
      for (int qi = 0; qi < axes_[i].size; ++qi) {
        const V xi = axes_[i].point(splat(T(qi))), level = fixed - xi * by_i;
        const V slope = is_orthogonal ? by_j : by_j + gram_[i][j] * xi;
        for (int qj = 0; qj < axes_[j].size; ++qj, entry += pass.row_vectors)
          entry[column] = exponential(level - axes_[j].point(splat(T(qj))) * slope);
      }
    }
  }

  // How a plane is summed: as a product of two lines, as a square that is fully unrolled, or line by line.
  enum Plane { kProduct, kSquare, kLines };

  void choose_loops(Pass& pass, bool is_orthogonal) const {
    const int middle = axes_[pass.order[2]].size, inner = axes_[pass.order[3]].size;
    if (is_orthogonal)
      pass.sum_slices = inner == 2   ? &Grid::sum_slices<2, kProduct>
                        : inner == 4 ? &Grid::sum_slices<4, kProduct>
                        : inner == 8 ? &Grid::sum_slices<8, kProduct>
                                     : &Grid::sum_slices<kMostOrthogonalPoints, kProduct>;
    else
      pass.sum_slices = inner == 2 ? &Grid::sum_slices<2, kLines>
                        : inner == 4
                            ? middle == 4 ? &Grid::sum_slices<4, kSquare> : &Grid::sum_slices<4, kLines>
                            : &Grid::sum_slices<kMostInnerPoints, kLines>;
  }

  template <int kPoints>
  static JAXWF_INLINE Sums<1> sum_line(const T* coupling, const V* u) {
    Sums<1> line(u[kPoints - 1], Sums<0>(splat(coupling[kPoints - 1])));
    JAXWF_UNROLL
    for (int q = kPoints - 2; q >= 0; --q) line.prepend(u[q], Sums<0>(splat(coupling[q])));
    return line;
  }

  // Sums uₖ uₗ C over a plane of so many `lines`, each of which has kPoints.
  template <int kPoints, Plane kPlane>
  static JAXWF_INLINE Sums<2> sum_plane(const T* coupling, int lines, const V* uk, const V* ul) {
    if constexpr (kPlane == kProduct) {
      return independent(sum_line<kPoints>(coupling + kPoints, ul), sum_line<kPoints>(coupling, uk));
    } else {
      const int last = (kPlane == kSquare ? kPoints : lines) - 1;
      Sums<2> plane(uk[last], sum_line<kPoints>(coupling + last * kPoints, ul));
      if constexpr (kPlane == kSquare) {
        JAXWF_UNROLL
        for (int q = last - 1; q >= 0; --q)
          plane.prepend(uk[q], sum_line<kPoints>(coupling + q * kPoints, ul));
      } else {
        for (int q = last - 1; q >= 0; --q)
          plane.prepend(uk[q], sum_line<kPoints>(coupling + q * kPoints, ul));
      }
      return plane;
    }
  }

  // Fills `slices_` for vector `v` of the samples. For the bit-wise rate, it also adds to `across_`.
  template <int kPoints, Plane kPlane>
  void sum_slices(const Pass& pass, int v) {
    const auto [i, j, k, l] = pass.order;
    const V *ui = axes_[i].likelihood[v], *uj = axes_[j].likelihood[v], *uk = axes_[k].likelihood[v];
    const int planes = axes_[j].size, lines = axes_[k].size, stride = pass.row_vectors;
    V ul[kPoints];
    JAXWF_UNROLL
    for (int q = 0; q < kPoints; ++q) ul[q] = axes_[l].likelihood[v][q];
    const V* row = pass.coupling.data() + axes_[i].size * planes * stride;
    for (int qi = axes_[i].size - 1; qi >= 0; --qi) {
      // Sixteen registers cannot hold a whole square and a slice's second moments at once.
      constexpr bool is_staged = kPlane == kSquare && kVectorRegisters == 16 && !kBitwise;
      for (int qj = planes - 1; qj >= 0 && is_staged; --qj)
        planes_[qj] = sum_plane<kPoints, kPlane>(numbers(row -= stride), lines, uk, ul);
      Sums<3> slice;
      for (int qj = planes - 1; qj >= 0; --qj) {
        const Sums<2>& plane =
            is_staged ? planes_[qj] : sum_plane<kPoints, kPlane>(numbers(row -= stride), lines, uk, ul);
        slice.prepend(uj[qj], plane);
        if constexpr (kBitwise) across_[qj].prepend(ui[qi], plane);
      }
      slices_[qi] = slice;
    }
  }

  // The pass of the joint receiver, which fills vector `v` of `moments_`.
  void sum_moments(const Pass& pass, int v) {
    const auto [i, j, k, l] = pass.order;
    (this->*pass.sum_slices)(pass, v);
    Sums<4> all;
    for (int q = axes_[i].size - 1; q >= 0; --q) all.prepend(axes_[i].likelihood[v][q], slices_[q]);
    const int dimension[] = {l, k, j, i};
    moments_.mass[v] = all.mass;
    JAXWF_UNROLL
    for (int m = 0; m < kSize; ++m) {
      const int row = dimension[m];
      moments_.first[row][v] = all.first[m];
      JAXWF_UNROLL
      for (int n = 0; n <= m; ++n)
        moments_.second[row][dimension[n]][v] = moments_.second[dimension[n]][row][v] = all.second(m, n);
    }
  }

  // A pass of the bit-wise receiver, which fills vector `v` of the marginals of the dimensions i and j.
  void sum_marginals(const Pass& pass, int v) {
    const auto [i, j, k, l] = pass.order;
    for (int q = 0; q < axes_[j].size; ++q) across_[q] = Sums<3>();
    (this->*pass.sum_slices)(pass, v);
    for (int q = 0; q < axes_[i].size; ++q)
      marginals_[i].set(q, v, axes_[i].likelihood[v][q], slices_[q], {l, k, j});
    for (int q = 0; q < axes_[j].size; ++q)
      marginals_[j].set(q, v, axes_[j].likelihood[v][q], across_[q], {l, k, i});
  }

  // Normalises vector `v` of `moments_`, and adds it to the sums over the samples.
  void add_posterior(const Samples<T>& samples, int v, V log_scale, V normaliser) {
    const V weight = samples.weight[v];
    V index[kSize], mean[kSize], energy{}, misfit{};
    JAXWF_UNROLL
    for (int i = 0; i < kSize; ++i) {
      index[i] = moments_.first[i][v] * normaliser, mean[i] = axes_[i].point(index[i]);
      JAXWF_UNROLL
      for (int j = 0; j <= i; ++j)
        covariance_[i][j] += weight * (moments_.second[i][j][v] * normaliser - index[i] * index[j]);
    }
    JAXWF_UNROLL
    for (int i = 0; i < kSize; ++i) {
      V residual = samples.received[i][v];
      energy += residual * residual;
      JAXWF_UNROLL
      for (int j = i; j < kSize; ++j) residual -= root_[i][j] * mean[j];
      misfit += residual * residual;
    }
    weight_ += weight, misfit_ += weight * misfit;
    log_sum_ += weight * (logarithm(moments_.mass[v]) + (log_scale - energy * T(0.5)));
  }

  // Weighted sums over the samples: of 1, of log Σ exp(-|y - R x|² / 2), of |y - R x̂|², and of Φ in steps.
  V weight_{}, log_sum_{}, misfit_{}, covariance_[kSize][kSize] = {};
  Axis<T> axes_[kSize];
  Pass passes_[kBitwise ? 2 : 1];
  GridMoments<T> moments_{};
  Marginals<T> marginals_[kSize];
  Sums<2> planes_[kMostGridPoints];                 // for each xⱼ of one slice, the sums of uₖ uₗ C
  Sums<3> slices_[kMostOrthogonalPoints];           // for each xᵢ, the sums of uⱼ uₖ uₗ C
  Sums<3> across_[kBitwise ? kMostGridPoints : 1];  // for each xⱼ, the sums of uᵢ uₖ uₗ C
  BitSums<T> bits_;
  const Alphabet& alphabet_;
  T root_[kSize][kSize], gram_[kSize][kSize], steps_[kSize], log_coupling_scale_ = 0;
};
