// The matrix product in which the factored kernel spends its time.
#pragma once

#include "buffer.h"

// A tile of the result stays in registers: 16 of the 32 that AVX-512 and 64-bit ARM have, or 8 of 16.
constexpr int kTileRows = 4;
constexpr int kTileVectors = kVectorRegisters / 2 / kTileRows;

// result = left × right, or result += left × right.
template <class T>
struct Product {
  int rows, depth;  // `rows` is a multiple of kTileRows
  const T* left;
  int left_stride;
  const Vector<T>* right;
  Vector<T>* result;
  int stride;  // of `right` and `result`, in vectors
  bool accumulate = false;

  void compute(int vectors) const {
    int column = 0;
    for (; column + kTileVectors <= vectors; column += kTileVectors) strip<kTileVectors>(column);
    for (; column + 2 <= vectors; column += 2) strip<2>(column);
    if (column < vectors) strip<1>(column);
  }

 private:
  template <int kVectors>
  JAXWF_OUTLINE void strip(int column) const {
    for (int row = 0; row < rows; row += kTileRows) {
      Vector<T> tile[kTileRows][kVectors];
      Vector<T>* out = result + row * stride + column;
      JAXWF_UNROLL
      for (int i = 0; i < kTileRows; ++i) {
        JAXWF_UNROLL
        for (int j = 0; j < kVectors; ++j) tile[i][j] = accumulate ? out[i * stride + j] : Vector<T>{};
      }
      const T* a = left + row * left_stride;
      const Vector<T>* b = right + column;
      for (const T* end = a + depth; a < end; ++a, b += stride) {
        JAXWF_UNROLL
        for (int i = 0; i < kTileRows; ++i) {
          JAXWF_UNROLL
          for (int j = 0; j < kVectors; ++j) tile[i][j] += a[i * left_stride] * b[j];
        }
      }
      JAXWF_UNROLL
      for (int i = 0; i < kTileRows; ++i) {
        JAXWF_UNROLL
        for (int j = 0; j < kVectors; ++j) out[i * stride + j] = tile[i][j];
      }
    }
  }
};
