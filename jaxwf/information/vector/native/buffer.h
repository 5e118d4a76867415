// An array whose length is known only at run time. It replaces std::vector for two reasons. A short array is
// kept inside the object, so planning a channel of two streams allocates nothing. And all element types share
// one copy of the code, which shortens the build.
#pragma once

#include <string.h>

#include <new>
#include <type_traits>

#include "simd.h"

class Bytes {
  static constexpr size_t kInside = 256;  // enough for the 4 × 8 matrices of two complex streams
  static constexpr std::align_val_t kAlignment{kVectorBytes};

 public:
  explicit Bytes(size_t count) { reset(count); }
  Bytes(const Bytes& other) { *this = other; }
  JAXWF_OUTLINE Bytes& operator=(const Bytes& other) {
    resize(other.count_);
    memmove(data_, other.data_, count_);
    return *this;
  }
  JAXWF_OUTLINE ~Bytes() { resize(0); }

 protected:
  JAXWF_OUTLINE void reset(size_t count) {
    resize(count);
    memset(data_, 0, count);
  }

  void* data_ = inside_;
  size_t count_ = 0;

 private:
  // The contents are lost. If memory runs out, this throws and changes nothing.
  void resize(size_t count) {
    if (count == count_) return;
    void* room = count > kInside ? operator new(count, kAlignment) : inside_;
    if (data_ != inside_) operator delete(data_, kAlignment);
    data_ = room, count_ = count;
  }

  alignas(kVectorBytes) char inside_[kInside];
};

// The entries start as zeros.
template <class T>
class Buffer : Bytes {
  static_assert(std::is_trivially_copyable_v<T>);

 public:
  explicit Buffer(size_t size = 0) : Bytes(size * sizeof(T)) {}

  size_t size() const { return count_ / sizeof(T); }
  T* data() const { return static_cast<T*>(data_); }
  T* begin() const { return data(); }
  T* end() const { return data() + size(); }
  T& operator[](size_t i) const {
#ifdef _GLIBCXX_ASSERTIONS  // the address sanitizer cannot see the end of a short array
    if (i >= size()) __builtin_trap();
#endif
    return data()[i];
  }
  void reset(size_t size) { Bytes::reset(size * sizeof(T)); }  // to this many zeros
};
