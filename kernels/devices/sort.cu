// Sorting by more than a radix sort's key can hold.
//
// An item is a 64-bit word: a coarse key above `index_bits` bits of its index. Items that tie on
// that key are ordered by the further words of a `Table`, and last by index.

constexpr int MOST_TIES =
    128;  // each item looks at all of its tie, so a longer one is radix sorted

INLINE i64 index_of(u64 item, i64 index_bits) { return (i64)(item & ((1ull << index_bits) - 1)); }

// Ten bits, spread to every third place, for a Morton code.
INLINE u32 spread_bits(u32 bits) {
  bits = (bits | bits << 16) & 0x030000ff;
  bits = (bits | bits << 8) & 0x0300f00f;
  bits = (bits | bits << 4) & 0x030c30c3;
  return (bits | bits << 2) & 0x09249249;
}

// Bits that rise with the value. Both zeros give the same.
INLINE u64 rising_bits(double value) {
  const u64 bits = value == 0 ? 0 : bits_of(value);
  return bits >> 63 ? ~bits : bits | 1ull << 63;
}

// Negative, zero or positive, as row a comes before, with or after row b.
template <class Table>
INLINE int compare_rows(const Table& table, i64 a, i64 b) {
  for (i64 word = 0; word < table.words(); word++) {
    const u64 x = table.word(a, word);
    const u64 y = table.word(b, word);
    if (x != y) return x < y ? -1 : 1;
  }
  return 0;
}

// Each of the sorted items counts those of its tie that come before it. *too_long counts the items
// of ties that would take too long, which stay where they are.
template <class Table>
INLINE void settle_ties(const Table& table, const u64* items, i64 count, i64 index_bits,
                        u64* settled, u64* too_long) {
  u64 unsettled = 0;
  FOR_SHARE (i, count) {
    const u64 key = items[i] >> index_bits;
    i64 first = i;
    i64 end = i + 1;
    while (first > 0 && end - first <= MOST_TIES && items[first - 1] >> index_bits == key)
      first--;
    while (end < count && end - first <= MOST_TIES && items[end] >> index_bits == key)
      end++;
    i64 place = first;
    if (end - first > MOST_TIES) {
      place = i;
      first = end;
      unsettled++;
    }
    for (i64 j = first; j < end; j++) {
      if (j == i) continue;
      const int order =
          compare_rows(table, index_of(items[j], index_bits), index_of(items[i], index_bits));
      place += order < 0 || (order == 0 && j < i);
    }
    settled[place] = items[i];
  }
  if (unsettled) add_to(too_long, unsettled);
}

// For one pass of the slow way, a radix sort through all words: 32 bits of an item, above its
// present place. Digit 0 is the highest, and the first two are those of the coarse key.
template <class Table>
INLINE void take_digits(const Table& table, const u64* items, i64 count, i64 index_bits, i64 digit,
                        u64* digits) {
  FOR_SHARE (i, count) {
    const u64 word = digit < 2 ? items[i] >> index_bits
                               : table.word(index_of(items[i], index_bits), digit / 2 - 1);
    digits[i] = (digit % 2 ? word << 32 : word >> 32 << 32) | (u64)i;
  }
}

// Puts items (count) in the order of the sorted digits.
SPREAD_KERNEL follow_digits(const u64* items, const u64* digits, i64 count, u64* moved) {
  FOR_SHARE (i, count)
    moved[i] = items[(u32)digits[i]];
}

// The first of the sorted items whose key is not below this one.
INLINE i64 first_from(const u64* items, i64 count, i64 index_bits, u64 key) {
  i64 low = 0;
  while (low < count) {
    const i64 middle = (low + count) / 2;
    if (items[middle] >> index_bits < key)
      low = middle + 1;
    else
      count = middle;
  }
  return low;
}

// starts (keys + 1) receives where each key begins among sorted items with 32 bits of index.
// An item is the start of its own key, and of the unused keys before it.
SPREAD_KERNEL find_starts(const u64* items, i64 count, i64 keys, i64* starts) {
  FOR_SHARE (i, count + 1) {
    const i64 previous = i > 0 ? (i64)(items[i - 1] >> 32) : -1;
    const i64 own = i < count ? (i64)(items[i] >> 32) : keys;
    for (i64 key = previous + 1; key <= own; key++)
      starts[key] = i;
  }
}

// Copies rows of `width` numbers in the order of the items. A team takes a row.
SPREAD_KERNEL take_rows(const int* rows, i64 width, const u64* items, i64 count, i64 index_bits,
                        int* taken) {
  FOR_TEAMS (i, count) {
    const int* row = rows + index_of(items[i], index_bits) * width;
    FOR_COLUMNS (c, width)
      taken[i * width + c] = row[c];
  }
}
