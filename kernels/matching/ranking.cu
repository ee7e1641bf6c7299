// Ranks the candidates: more cameras first, then smaller error, then by ray numbers.
//
// rows (count, cameras) are ray numbers or -1; fits (count, 4) are x, y, z and the error.

struct CandidateTable {
  const int* rows;
  const double* fits;
  i64 cameras;
  INLINE i64 words() const { return 1 + cameras; }
  INLINE u64 word(i64 row, i64 word) const {
    return word ? (u64)(rows[row * cameras + word - 1] + 1) : rising_bits(fits[4 * row + 3]);
  }
};

// items (count) receives the number of absent cameras, the first `error_bits` of the error, and the
// index.
SPREAD_KERNEL code_candidates(const int* rows, const double* fits, i64 count, i64 cameras,
                              i64 error_bits, i64 index_bits, u64* items) {
  FOR_SHARE (i, count) {
    u64 absent = 0;
    for (i64 c = 0; c < cameras; c++)
      absent += rows[i * cameras + c] < 0;
    const u64 coarse_error =
        bits_of(fits[4 * i + 3]) << 1 >> (64 - error_bits);  // without its sign
    items[i] = (absent << error_bits | coarse_error) << index_bits | (u64)i;
  }
}

SPREAD_KERNEL settle_candidates(const int* rows, const double* fits, i64 cameras, const u64* items,
                                i64 count, i64 index_bits, u64* settled, u64* too_long) {
  settle_ties(CandidateTable{rows, fits, cameras}, items, count, index_bits, settled, too_long);
}

SPREAD_KERNEL digits_of_candidates(const int* rows, const double* fits, i64 cameras,
                                   const u64* items, i64 count, i64 index_bits, i64 digit,
                                   u64* digits) {
  take_digits(CandidateTable{rows, fits, cameras}, items, count, index_bits, digit, digits);
}

SPREAD_KERNEL take_fits(const double* fits, const u64* items, i64 count, i64 index_bits,
                        double* taken) {
  FOR_SHARE (i, count) {
    const double* fit = fits + 4 * index_of(items[i], index_bits);
    for (int k = 0; k < 4; k++)
      taken[4 * i + k] = fit[k];
  }
}
