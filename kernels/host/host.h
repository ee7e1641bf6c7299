// What the files of the host library share.
#pragma once

typedef unsigned char u8;
typedef unsigned int u32;
typedef long long i64;
typedef unsigned long long u64;

#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif

// Which part of a spread kernel's items this thread takes.
struct Share {
  i64 index = 0;
  i64 threads = 1;
  __attribute__((always_inline)) i64 first(i64 count) const { return count * index / threads; }
  __attribute__((always_inline)) i64 end(i64 count) const { return count * (index + 1) / threads; }
};
extern thread_local Share share;

// A kernel that takes its arguments as 64-bit words: an integer, a pointer, or the address of
// anything else.
struct Entry {
  const char* name;
  i64 arguments;
  void (*call)(const u64* words);
};

// One table per instruction set, all in the same order, ending with a null name.
extern const Entry ENTRIES_baseline[], ENTRIES_avx2[], ENTRIES_avx512[];
