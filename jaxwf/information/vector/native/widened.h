// A float64 kernel behind the interface of a narrower one. It serves where float32 lacks the range.
#pragma once

#include "posterior.h"

// Only the weights and y are passed on, which is all that factored.h and grid.h read.
template <class T>
class Widened final : public Kernel<T> {
 public:
  Widened(Kernel<double>* wide = nullptr, int size = 0) : wide_(wide), size_(size) {}

  void add(const Samples<T>& samples) override {
    Samples<double> part;
    const int vectors = samples.vectors * kLanes<T> / kLanes<double>;
    for (int first = 0; first < vectors; first += kBlock) {
      part.vectors = vectors - first < kBlock ? vectors - first : kBlock;
      widen(samples.weight, first, part.weight);
      for (int i = 0; i < size_; ++i) widen(samples.received[i], first, part.received[i]);
      wide_->add(part);
    }
  }

  void empty_into(Posterior& posterior) override { wide_->empty_into(posterior); }

 private:
  // Converts one row's worth of numbers, from the `first` vector of float64 on.
  static void widen(const Row<T>& from, int first, Row<double>& to) {
    Vector<double, T> narrow[kBlock];
    memcpy(narrow, numbers(from) + first * kLanes<double>, sizeof narrow);
    JAXWF_EACH_VECTOR(v) to[v] = __builtin_convertvector(narrow[v], Vector<double>);
  }

  Kernel<double>* wide_;
  int size_;
};
