// Owen-scrambled Sobol points, a block at a time. sampling.py draws the same points, and explains them.
#pragma once

#include "buffer.h"
#include "constants.h"

struct Scramble {
  const uint32_t* key;
  int key_words, replicate;
};

template <class T>
class Sobol {
  using Words = Vector<uint32_t>;
  using Bits = typename Format<T>::Bits;
  static constexpr int kWords = kLanes<uint32_t>;
  // A coordinate has 32 digits, so in float64 a vector of words serves two vectors of samples. Each lane
  // holds the word of the first in its high half, and the word of the second in its low half.
  static constexpr int kShared = kWords / kLanes<T>, kBitsInLane = 8 * sizeof(T);
  static constexpr int kMaxCoordinates = kMaxDimensions + kMaxFactors;

 public:
  // `directions` has kSobolBits numbers for each coordinate.
  JAXWF_COLD Sobol(const uint32_t* directions, int coordinates)
      : first_block_(coordinates * kBlock / kShared), directions_(directions), coordinates_(coordinates) {
    for (int c = 0; c < coordinates; ++c)
      for (int v = 0; v < kBlock; ++v)
        for (int i = 0; i < kLanes<T>; ++i)
          first_block_[(c * kBlock + v) / kShared][i] |= Scalar<Bits>{point(c, v * kLanes<T> + i)}
                                                         << (kBitsInLane - 32 * (1 + v % kShared));
  }

  // Takes the seeds of another scramble: `scramble_seeds` of sampling.py.
  void seed(const Scramble& scramble) {
    for (int first = 0; first < 3 * coordinates_; first += kWords) {
      Words seeds = (lane_numbers<uint32_t>() + uint32_t(first + 1)) * 0x9E3779B9u;
      for (int i = 0; i <= scramble.key_words; ++i) {
        Words x = seeds + (i < scramble.key_words ? scramble.key[i] : scramble.replicate);
        x = (x ^ (x >> 16)) * 0x85EBCA6Bu;
        x = (x ^ (x >> 13)) * 0xC2B2AE35u;
        seeds += x ^ (x >> 16);
      }
      memcpy(seeds_ + first, &seeds, sizeof seeds);
    }
  }

  // Fills a row for each coordinate u with 2 u - 1, for the block that starts at point `begin`. Only the low
  // bits of a point's number vary within a block, so each block is the first block XOR its own first point.
  void draw(uint32_t begin, Row<T>* centred) {
    for (uint32_t flipped = std::exchange(begin_, begin) ^ begin; flipped; flipped &= flipped - 1)
      for (int c = 0; c < coordinates_; ++c)
        start_[c] ^= directions_[c * kSobolBits + __builtin_ctz(flipped)];
    const Bits* first = first_block_.data();
    for (int c = 0; c < coordinates_; ++c) {
      const Words add = Words{} + seeds_[c], factor = Words{} + seeds_[coordinates_ + c];
      const Words again = Words{} + seeds_[2 * coordinates_ + c];
      JAXWF_UNROLL
      for (int v = 0; v < kBlock; v += kShared) {
        const Bits digits = (Bits)reversed_bits(scrambled((Words)*first++ ^ start_[c], add, factor, again));
        JAXWF_UNROLL
        for (int k = 0; k < kShared; ++k) centred[c][v + k] = centred_uniform(digits << 32 * k);
      }
    }
  }

 private:
  // 2 u - 1, where u has the highest digits of a lane and then a 1. As many digits are kept as the mantissa
  // holds, so that u is never rounded onto 0 or 1.
  static JAXWF_INLINE Vector<T> centred_uniform(Bits digits) {
    constexpr int mantissa = Format<T>::mantissa, kept = mantissa < 32 ? mantissa : 32;
    const Bits from_two_to_four = digits >> (kBitsInLane - kept) << (mantissa - kept) | (Bits)splat(T(2));
    return ((Vector<T>)from_two_to_four - 3) + 1 / T(uint64_t{1} << kept);
  }

  // Coordinate c of the unscrambled point n, which is the XOR of the directions at the set bits of n.
  uint32_t point(int c, uint32_t n) const {
    uint32_t x = 0;
    for (; n; n &= n - 1) x ^= directions_[c * kSobolBits + __builtin_ctz(n)];
    return x;
  }

  static JAXWF_INLINE Words scrambled(Words x, Words add, Words factor, Words again) {
    x = (x + add) * (factor | 1);
    x ^= x * 0x9E3779BAu;
    x = (x + again) * (add >> 15 | 1);
    x ^= x * 0x85EBCA6Eu;
    return x ^ x * (factor & ~3u);
  }

  static JAXWF_INLINE Words reversed_bits(Words x) {
#if defined(__AVX2__) && !defined(__AVX512F__)
    // Look up the reverse of each half of each byte, and then reverse the bytes. AVX-512 gains little from
    // this.
    using Chars = Vector<char>;
    const auto looked_up = [](auto table, auto index) {
      return (Words)__builtin_ia32_pshufb256((Chars)table, (Chars)index);
    };
    constexpr Vector<uint64_t> nibbles{0x0E060A020C040800, 0x0F070B030D050901, 0x0E060A020C040800,
                                       0x0F070B030D050901};
    constexpr Vector<uint64_t> bytes{0x0405060700010203, 0x0C0D0E0F08090A0B, 0x0405060700010203,
                                     0x0C0D0E0F08090A0B};
    return looked_up(looked_up(nibbles << 4, x & 0x0F0F0F0F) | looked_up(nibbles, x >> 4 & 0x0F0F0F0F),
                     bytes);
#else
    x = (x >> 1 & 0x55555555) | (x & 0x55555555) << 1;
    x = (x >> 2 & 0x33333333) | (x & 0x33333333) << 2;
    x = (x >> 4 & 0x0F0F0F0F) | (x & 0x0F0F0F0F) << 4;
    x = (x >> 8 & 0x00FF00FF) | (x & 0x00FF00FF) << 8;
    return x >> 16 | x << 16;
#endif
  }

  Buffer<Bits> first_block_;                      // the unscrambled points
  uint32_t seeds_[3 * kMaxCoordinates + kWords];  // with room to write whole vectors
  uint32_t begin_ = 0,
           start_[kMaxCoordinates] = {};  // the number and the coordinates of a block's first point
  const uint32_t* directions_;
  int coordinates_;
};
