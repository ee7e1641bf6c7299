// What the files of the host library share.
#pragma once

typedef unsigned int u32;
typedef long long i64;
typedef unsigned long long u64;

#define EXPORT extern "C" __attribute__((visibility("default")))

// A kernel that takes its arguments as 64-bit words: an integer, a pointer, or the address of anything else.
struct Entry {
  const char* name;
  i64 arguments;
  void (*call)(const u64* words);
};

// One table per instruction set, all in the same order, ending with a null name.
extern const Entry ENTRIES_baseline[], ENTRIES_avx2[], ENTRIES_avx512[];
