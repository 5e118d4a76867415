// The entry point of the native estimator: `moments` of montecarlo.py, for a batch of channels. call.py lays
// out the arguments.
//
// Each scramble is cut into pieces, and a task is one piece of one scramble of one channel. The pieces depend
// on the number of samples alone, and their sums are added in a fixed order, so neither the threads nor the
// rest of the batch change a result. The channels are taken in waves, to bound the memory for the tasks'
// sums.
//
// To keep the build short, this file uses XLA's C interface, and each library has one precision, JAXWF_REAL,
// and one rate, JAXWF_BITWISE.

#include <optional>

#include "estimator.h"
#include "threads.h"

namespace {

// A piece has at least this many samples, so that sampling outweighs a thread's planning of the channel.
constexpr uint32_t kLeastPiece = 4 * kRun;
// A scramble has at most this many pieces. With 8 scrambles, one channel can keep 128 threads busy.
constexpr uint32_t kMostPieces = 16;
// The most tasks in a wave, whose sums are held at once.
constexpr int64_t kWave = 1 << 14;
// With at least this many channels per thread, each thread takes whole channels.
constexpr int64_t kChannelsToBalance = 16;
// Work of this many samples × joint points takes longer than waking a thread. Empirical.
constexpr int64_t kWorthAThread = 1 << 17;

enum Argument { kChannels, kKeys, kSampling, kLayout, kPoints, kProbabilities, kLabels, kDirections };
enum Result { kNats, kStderr, kMmse };

const XLA_FFI_Buffer& argument(const XLA_FFI_CallFrame& frame, Argument which) {
  return *static_cast<XLA_FFI_Buffer*>(frame.args.args[which]);
}

template <class T>
class Batch {
 public:
  explicit Batch(const XLA_FFI_CallFrame& frame)
      : frame_(frame), size_(argument(frame, kChannels).dims[2]), alphabet_(size_) {
    const T *points = input<T>(kPoints), *probabilities = input<T>(kProbabilities),
            *labels = input<T>(kLabels);
    for (int f = 0; f < argument(frame, kLayout).dims[0]; ++f) {
      const int32_t* row = input<int32_t>(kLayout) + 4 * f;
      const int half = row[0], count = row[1], width = row[2], bits = row[3];
      alphabet_.add(half, count, width, bits, points, probabilities, labels, kPrecision<T>.epsilon);
      points += count * width, probabilities += count, labels += count;
    }
    replicates_ = int(clamped(input<int32_t>(kSampling)[0], 1, kReplicates));
    samples_ = uint32_t(clamped(input<int32_t>(kSampling)[1], 1, 1 << kSobolBits));
    for (piece_ = kLeastPiece; samples_ > uint64_t{piece_} * kMostPieces;) piece_ *= 2;
    pieces_ = (samples_ + piece_ - 1) / piece_;
    tasks_ = replicates_ * pieces_;
  }

  // Estimates all channels and writes the results. Returns false if memory ran out.
  bool estimate() {
    const Threads threads(frame_);
    const int64_t channels = argument(frame_, kChannels).dims[0], wave = kWave / tasks_;
    const double effort =
        double(replicates_) * samples_ * alphabet_.halves[0].points.rows * alphabet_.halves[1].points.rows;
    std::atomic<bool> failed{false};
    for (int64_t first = 0; first < channels && !failed; first += wave) {
      const int64_t count = channels - first < wave ? channels - first : wave, total = count * tasks_;
      const int64_t grain = count >= kChannelsToBalance * threads.count() ? tasks_ : 1;
      sums_ = Matrix(total, 1 + size_ * size_);
      floors_ = Buffer<double>(count);
      std::atomic<int64_t> next{0};
      auto work = [&] {
        try {
          take_tasks(first, total, grain, next);
        } catch (...) {
          failed = true;
        }
      };
      threads.share(count * effort < kWorthAThread ? 1 : total / grain, work);
      for (int64_t c = 0; c < count; ++c) report(first, c);
    }
    return !failed;
  }

 private:
  template <class U>
  const U* input(Argument which) const {
    return static_cast<const U*>(argument(frame_, which).data);
  }
  T* output(Result which) const {
    return static_cast<T*>(static_cast<XLA_FFI_Buffer*>(frame_.rets.rets[which])->data);
  }

  // The channel at `index`, padded with rows of zeros if it has fewer rows than columns.
  Matrix channel(int64_t index) const {
    const int rows = argument(frame_, kChannels).dims[1];
    Matrix matrix(rows > size_ ? rows : size_, size_);
    for (int i = 0; i < rows * size_; ++i) matrix.entries[i] = input<T>(kChannels)[index * rows * size_ + i];
    return matrix;
  }

  // One thread's work: takes `grain` tasks at a time from the counter `next`, until the wave's `total` are
  // taken. `first` is the wave's first channel.
  void take_tasks(int64_t first, int64_t total, int64_t grain, std::atomic<int64_t>& next) {
    const bool shared = argument(frame_, kKeys).dims[0] < argument(frame_, kChannels).dims[0];
    Estimator<T> estimator(alphabet_, input<uint32_t>(kDirections), shared ? samples_ : 0);
    std::optional<Plan> plan;
    int64_t planned = -1;
    for (int64_t start; (start = next.fetch_add(grain)) < total;)
      for (int64_t task = start; task < start + grain; ++task) {
        const int64_t c = task / tasks_;
        if (c != std::exchange(planned, c)) {
          plan.emplace(channel(first + c), alphabet_, kPrecision<T>, double(replicates_) * samples_);
          if (!plan->is_final) estimator.prepare(*plan);
        }
        if (task % tasks_ == 0) floors_[c] = plan->stderr_floor;
        run_task(estimator, *plan, first + c, task);
      }
  }

  // Fills the task's row of `sums_` with the task's share of its scramble's means: first the information, and
  // then the posterior covariance.
  void run_task(Estimator<T>& estimator, const Plan& plan, int64_t channel, int64_t task) {
    const int replicate = task % tasks_ / pieces_, piece = task % pieces_;
    double* sums = &sums_(task, 0);
    if (plan.is_final) {
      if (piece > 0) return;
      sums[0] = plan.gaussian_nats;
      for (int i = 0; i < size_ * size_; ++i) sums[1 + i] = plan.gaussian_mmse.entries[i];
      return;
    }
    const XLA_FFI_Buffer& keys = argument(frame_, kKeys);
    const int words = keys.dims[1];
    const uint32_t* key = input<uint32_t>(kKeys) + (keys.dims[0] > 1 ? channel * words : 0);
    const uint32_t begin = piece * piece_, end = samples_ - begin > piece_ ? begin + piece_ : samples_;
    Posterior posterior;
    posterior.covariance = Matrix(size_, size_);
    sums[0] = estimator.sum({key, words, replicate}, begin, end, posterior) / samples_;
    for (int i = 0; i < size_ * size_; ++i) sums[1 + i] = posterior.covariance.entries[i] / samples_;
  }

  // Writes the results of the wave's channel `c`. The mean of the scrambles is the estimate, and their spread
  // gives its standard error.
  void report(int64_t first, int64_t c) const {
    double nats[kReplicates] = {}, mean = 0, squares = 0;
    for (int task = 0; task < tasks_; ++task) nats[task / pieces_] += sums_(c * tasks_ + task, 0);
    for (int r = 0; r < replicates_; ++r)
      mean += (nats[r] - nats[0]) / replicates_;  // exact if all are equal
    mean += nats[0];
    for (int r = 0; r < replicates_; ++r) squares += (nats[r] - mean) * (nats[r] - mean);
    const double variance = squares / fmax(replicates_ * (replicates_ - 1), 1);
    output(kNats)[first + c] = clamped(mean, 0 - alphabet_.redundancy, alphabet_.entropy);
    output(kStderr)[first + c] = hypot(kStudentFactor * sqrt(variance), floors_[c]);
    T* mmse = output(kMmse) + (first + c) * size_ * size_;
    for (int i = 0; i < size_; ++i)
      for (int j = 0; j <= i; ++j) {
        double sum = 0;
        for (int task = 0; task < tasks_; ++task) sum += sums_(c * tasks_ + task, 1 + i * size_ + j);
        mmse[i * size_ + j] = mmse[j * size_ + i] = sum / replicates_;
      }
  }

  const XLA_FFI_CallFrame& frame_;
  int size_;
  Alphabet alphabet_;
  int replicates_, pieces_, tasks_;  // scrambles, pieces per scramble, and tasks per channel
  uint32_t samples_, piece_;         // samples per scramble, and per piece
  Matrix sums_;                      // a row for each task of the wave
  Buffer<double> floors_;            // the floor on the standard error of each channel of the wave
};

// XLA first calls a handler to ask which version of the interface it was built for.
bool answer_version(const XLA_FFI_CallFrame& frame) {
  if (!frame.extension_start || frame.extension_start->type != XLA_FFI_Extension_Metadata) return false;
  XLA_FFI_Metadata* metadata = reinterpret_cast<XLA_FFI_Metadata_Extension*>(frame.extension_start)->metadata;
  metadata->api_version.struct_size = XLA_FFI_Api_Version_STRUCT_SIZE;
  metadata->api_version.extension_start = nullptr;
  metadata->api_version.major_version = XLA_FFI_API_MAJOR;
  metadata->api_version.minor_version = XLA_FFI_API_MINOR;
  metadata->traits = 0;
  return true;
}

}  // namespace

extern "C" __attribute__((visibility("default"))) XLA_FFI_Error* jaxwf_moments(XLA_FFI_CallFrame* frame) {
  if (answer_version(*frame)) return nullptr;
  try {
    if (Batch<JAXWF_REAL>(*frame).estimate()) return nullptr;
  } catch (...) {
  }
  XLA_FFI_Error_Create_Args args{};
  args.struct_size = XLA_FFI_Error_Create_Args_STRUCT_SIZE;
  args.message = "jaxwf's native kernel ran out of memory; free some, or use a smaller joint alphabet.";
  args.errc = XLA_FFI_Error_Code_RESOURCE_EXHAUSTED;
  return frame->api->XLA_FFI_Error_Create(&args);
}
