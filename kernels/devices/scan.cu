// What a card does on either side of CuPy's scan. A CPU has its own ways, in host/primitives.h.

// Between the two launches of a List: turns the first *workers counts into running sums within each
// chunk of CHUNK, and writes each chunk's total.
KERNEL sum_chunks(const i64* workers, i64 chunks, u32* sums, i64* totals) {
  FOR_EACH (chunk, chunks) {
    const i64 end = (chunk + 1) * CHUNK < *workers ? (chunk + 1) * CHUNK : *workers;
    i64 total = 0;
    for (i64 worker = chunk * CHUNK; worker < end; worker++) {
      total += sums[worker];
      sums[worker] = (u32)total;
    }
    totals[chunk] = total;
  }
}

// The first half of a radix sort in one pass, by all bits from `shift` up, that need not be stable.
// sizes (runs + 1) starts at zero, and counts each run one place after its own. ranks (capacity)
// receives each key's place within its run.
KERNEL rank_in_runs(const u64* keys, const u64* length, i64 capacity, i64 shift, int* sizes,
                    int* ranks) {
  FOR_EACH (i, length_of(length, capacity))
    ranks[i] = count_up(sizes + (keys[i] >> shift) + 1);
}

// The second half. bounds (runs + 1) are the running sums of the sizes.
KERNEL place_in_runs(const u64* keys, const u64* length, i64 capacity, i64 shift, const int* bounds,
                     const int* ranks, u64* grouped) {
  FOR_EACH (i, length_of(length, capacity))
    grouped[bounds[keys[i] >> shift] + ranks[i]] = keys[i];
}
