// The residual images of a reconstruction: loading them, and levelling them.
//
// All cameras' images lie in one buffer, each inside a margin of ignored pixels. A pixel is an
// integer, so spots add up to the same bits in any order. Its two lowest bits are flags, and light
// comes in multiples of four. gpumatch/reconstruction/units.py has the same constants, and gives
// their reasons.

constexpr int SATURATED = 1;
constexpr int IGNORED = 2;
constexpr int TILE = 16;
constexpr int MARGIN = 16;
constexpr int SEGMENT = 128;
constexpr float LARGEST_PEAK = 1e7f;

// Its sides are without the margin. The buffer has room for whole tiles.
struct Sensor {
  int first, pitch;  // of its image in the buffer, margin included
  int width, height;
  int columns, rows;  // of tiles
  int first_tile;     // among those of all cameras
  int is_masked;      // anywhere, which spares most runs a look at each spot's pixel
};

INLINE float clamped(float value, float low, float high) {
  return value < low ? low : value > high ? high : value;
}

INLINE i64 pixel_at(const Sensor& sensor, int x, int y) {
  return sensor.first + (i64)(y + MARGIN) * sensor.pitch + x + MARGIN;
}

// A smooth surface has a node at the middle of each tile, and one more all round. This is its
// course along one row of pixels, within one strip.
struct Slope {
  float left, rise;
  int first;  // the strip's first column, from the left node
  INLINE Slope(const float* nodes, const Sensor& sensor, int x, int y) {
    const int pitch = sensor.columns + 2;
    const float* above = nodes + (y + TILE / 2) / TILE * pitch + (x + TILE / 2) / TILE;
    const float down = ((y + TILE / 2) % TILE + 0.5f) / TILE;
    left = above[0] + (above[pitch] - above[0]) * down;
    rise = above[1] + (above[pitch + 1] - above[1]) * down - left;
    first = (x + TILE / 2) % TILE;
  }
  INLINE StripFloats at(StripFloats column) const {
    return left + rise * ((column + (first + 0.5f)) / TILE);
  }
};

// A stretch of one row, which a team walks along a strip at a time.
struct Segment {
  int y, first, end;
  INLINE static i64 count(int width, int height) {
    return (i64)((width + SEGMENT - 1) / SEGMENT) * height;
  }
  INLINE Segment(i64 item, int width) {
    const int across = (width + SEGMENT - 1) / SEGMENT;
    y = (int)item / across;
    first = (int)item % across * SEGMENT;
    end = first + SEGMENT < width ? first + SEGMENT : width;
  }
};

constexpr int INFINITE = 0x7f800000;  // as a float's bits; those of NaN are higher

// Grey levels come as their floats' bits.
INLINE StripInts pixels_for(StripInts grey, StripFloats levels, float gain) {
  const StripInts is_masked = (INFINITE - (grey & 0x7fffffff)) >> 31;
  const StripFloats light = (floats_of_bits(grey & ~is_masked) - levels) * gain;
  const StripFloats held = -at_least(-at_least(light, -LARGEST_PEAK), -LARGEST_PEAK);
  return ((4 * as_ints(held) + (grey & SATURATED)) & ~is_masked) | (IGNORED & is_masked);
}

// grey (height, width) is NaN where it is masked, and its lowest bit is set where it is saturated.
// The background is a smooth surface.
SPREAD_KERNEL load_image(const int* grey, const float* background, double gain,
                         const Sensor* camera, int* images) {
  const Sensor sensor = *camera;
  FOR_TEAMS (item, Segment::count(sensor.pitch, TILE * sensor.rows + 2 * MARGIN)) {
    const Segment segment(item, sensor.pitch);
    const int y = segment.y - MARGIN;
    for (int x = segment.first - MARGIN; x < segment.end - MARGIN; x += STRIP) {
      StripInts pixels = StripInts{} + IGNORED;
      if (y >= 0 && y < sensor.height && x >= 0 && x < sensor.width) {
        const int* from = grey + (i64)y * sensor.width + x;
        const StripFloats levels = Slope(background, sensor, x, y).at(strip_columns());
        pixels = pixels_for(load_part(from, sensor.width - x, INFINITE + 1), levels, (float)gain);
      }
      store_strip(images + pixel_at(sensor, x, y), pixels);
    }
  }
}

// The light in a strip, times four. A saturated pixel is only a lower bound, so it tells nothing
// where too much has been subtracted.
INLINE StripInts telling_light(StripInts pixels) {
  const StripInts is_silent = (pixels >> 1 | (pixels & pixels >> 31)) & 1;
  return pixels & ~3 & (is_silent - 1);
}
